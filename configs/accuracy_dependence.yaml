# The paper's Figures 5 to 7: the MRP against redshift and cosmology, beside Table 3.
# It needs the `theory` extra.
#   mrpfit params-from-cosmo configs/accuracy_dependence.yaml
method: theory
z: [0, 0.25, 0.5, 1, 2, 3, 5, 8]
omega_m: [0.298, 0.315, 0.332]
sigma_8: [0.817, 0.829, 0.841]
theory:
  model: Behroozi13
  around_ht: [-3, 2]
