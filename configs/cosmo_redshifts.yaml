# The MRP of the paper's Table 3, at three redshifts.
#   mrpfit params-from-cosmo configs/cosmo_redshifts.yaml
z: [0, 1, 2]
omega_m: 0.315
sigma_8: 0.829
