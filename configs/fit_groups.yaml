# Mock galaxy groups, fitted by observed mass and number of members.
# The truth is log_hs 14.35, alpha -1.867, beta 0.705, ln_a -42.85.
h: 0.7
omega_m: 0.315
catalogs:
  - path: ../sample_catalogs/mock_groups.h5
    # The file records all of these. They are spelt out as a model for your own catalogue.
    mass: mass
    multiplicity: multiplicity
    survey:
      z_range: [0.07, 0.13]
      area: 1200
      mag_limit: 20
      min_members: 5
      # The halo mass function from which the stellar mass-halo mass relation is made.
      matched_to: {log_hs: 14.35, alpha: -1.867, beta: 0.705, ln_a: -42.85}
model:
  priors:
    beta: {normal: [0.7, 0.1]}   # a survey of this size hardly fixes it
