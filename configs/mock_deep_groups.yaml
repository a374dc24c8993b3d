# Groups out to z = 0.22.
#   mrpfit mock configs/mock_deep_groups.yaml -o sample_catalogs/mock_deep_groups.h5
mass_function: {log_hs: 14.35, alpha: -1.867, beta: 0.705, ln_a: -42.85}
survey:
  light_cone: true
  z_range: [0.03, 0.22]
  area: 180
  min_members: 5
  richness: {ln_n: 2.6, gamma: 0.9, z_slope: -1.2}
seed: 1
