# A box of 400 Mpc/h.
#   mrpfit mock configs/mock_large_box.yaml -o sample_catalogs/mock_large_box.h5
mass_function: {log_hs: 14.5, alpha: -1.85, beta: 0.72, ln_a: -43}
box:
  box_size: 400
  log_mmin: 13
seed: 2
