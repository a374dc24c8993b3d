# The paper's test of the MRP against Warren et al. (2006), over cosmology and mass range
# (Sect. 4.1). It needs the `theory` extra.
#   mrpfit params-from-cosmo configs/accuracy_warren.yaml
method: theory
omega_m: [0.2, 0.3, 0.4]
sigma_8: [0.7, 0.85, 1.0]
theory:
  model: Warren06
  sigma_range: [[0.5, 4], [0.5, 3], [0.5, 2], [0.5, 1.5]]
