# A mock survey with mass errors and a selection function.
# The truth is log_hs 14.5, alpha -1.85, beta 0.72, ln_a -43.
catalogs:
  - path: ../sample_catalogs/mock_observed.h5
    # The file records all of these. They are spelt out as a model for your own catalogue.
    mass: mass
    mass_unit: Msun/h
    box_size: 350
    log_mmin: 12.6
    mass_error: mass_error
    selection: {type: erf, log_m50: 13.3, width: 0.25, acts_on: true_mass}
debiased_masses: true
