# One snapshot of a mass function that evolves. Choose its redshift with --set box.z=Z.
mass_function:
  {log_hs: 14.5, alpha: -1.85, beta: 0.72, ln_a: -43,
   log_hs_z1: -1.3, alpha_z1: -0.05, beta_z1: -0.1, ln_a_z1: 6}   # coefficients of ln(1+z)
box:
  box_size: 300
  log_mmin: 12
  z: 0
