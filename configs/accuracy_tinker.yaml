# The paper's test of the MRP against Tinker et al. (2008), over redshift, overdensity and mass
# range (Sect. 4.1). It needs the `theory` extra.
#   mrpfit params-from-cosmo configs/accuracy_tinker.yaml
method: theory
z: [0, 0.5, 1, 2]
theory:
  model: Tinker08
  overdensity: [200m, 400m, 800m, 1600m]
  sigma_range: [[0.5, 4], [0.5, 3], [0.5, 2], [0.5, 1.5]]
