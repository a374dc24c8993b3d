# Galaxy groups in a thin slice.
#   mrpfit mock configs/mock_groups.yaml -o sample_catalogs/mock_groups.h5
mass_function: {log_hs: 14.35, alpha: -1.867, beta: 0.705, ln_a: -42.85}
h: 0.7
omega_m: 0.315
survey:
  z_range: [0.07, 0.13]
  area: 1200
  mag_limit: 20
  min_members: 5
seed: 4
