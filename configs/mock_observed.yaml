# A survey with mass errors and a selection function.
#   mrpfit mock configs/mock_observed.yaml -o sample_catalogs/mock_observed.h5
mass_function: {log_hs: 14.5, alpha: -1.85, beta: 0.72, ln_a: -43}
box:
  box_size: 350
  log_mmin: 12.6                     # on observed mass
  mass_error: {uniform: [0.1, 0.4]}  # dex; each halo's is stored beside its mass
  selection: {type: erf, log_m50: 13.3, width: 0.25, acts_on: true_mass}
seed: 3
