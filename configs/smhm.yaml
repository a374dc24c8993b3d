# The stellar mass-halo mass relation of the paper (Sect. 6), with the defaults spelt out.
#   mrpfit smhm configs/smhm.yaml
mass_function: {z: 0, omega_m: 0.315, sigma_8: 0.829}   # or four parameters, or a summary.json
h: 0.7
stellar_mass_function:   # Baldry et al. (2012)
  log_mstar: 10.66
  alpha_1: -0.35
  log_phi_1: -2.402305
  alpha_2: -1.47
  log_phi_2: -3.102373
  z: 0
  quoted_h: 0.7          # the numbers above are in Msun and Mpc at H0 = 70
log_halo_masses: [10, 11, 12, 13, 14, 15]
