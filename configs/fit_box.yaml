# One mock box, for `fit`, `sample` or `digest`.
# The truth is log_hs 14.5, alpha -1.85, beta 0.72, ln_a -43.
catalogs:
  - path: ../sample_catalogs/mock_large_box.h5
    label: Mock box
    # The file records all of these. They are spelt out as a model for your own catalogue.
    mass: mass
    mass_unit: Msun/h
    box_size: 400
    log_mmin: 13
