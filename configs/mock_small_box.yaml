# A box of 60 Mpc/h, in whole particles.
#   mrpfit mock configs/mock_small_box.yaml -o sample_catalogs/mock_small_box.h5
mass_function: {log_hs: 14.5, alpha: -1.85, beta: 0.72, ln_a: -43}
box:
  box_size: 60
  particle_mass: 1e9    # masses are whole particles, as FoF masses are
  log_mmin: 11
seed: 1
