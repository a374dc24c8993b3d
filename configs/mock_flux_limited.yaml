# A flux-limited survey of galaxies, with a wall and a void.
#   mrpfit mock configs/mock_flux_limited.yaml -o sample_catalogs/mock_flux_limited.h5
mass_function: {log_hs: 10, alpha: -1.3, beta: 1, ln_a: -27.5}
box:
  area: 2000
  distance_range: [5, 150]
  selection: {type: flux_limit, log_m50: 5.7, slope: 2, acts_on: observed_mass}
  mass_error: 0.1
  radial_density: wall_and_void.csv
seed: 1
