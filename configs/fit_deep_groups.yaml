# Mock groups whose richness-mass relation is fitted with the mass function.
# The truth is log_hs 14.35, alpha -1.867, beta 0.705, ln_a -42.85.
catalogs:
  - path: ../sample_catalogs/mock_deep_groups.h5
    label: Mock groups
    mass: mass
    multiplicity: multiplicity
    redshift: redshift
    survey: {z_range: [0.03, 0.22], area: 180, min_members: 5, richness: fit}
model:
  fixed: {beta: 0.705}   # a survey of this size hardly fixes it
