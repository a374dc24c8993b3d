# How far Table 3 lies from the function that it was fitted to (Sect. 5).
# It needs the `theory` extra.
#   mrpfit params-from-cosmo configs/accuracy_table3.yaml
method: theory
z: [0, 0.5, 1, 2, 4, 8]
theory:
  model: Behroozi13
  around_ht: [-3, 2]
