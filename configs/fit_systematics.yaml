# Two mock surveys, one with an uncertain mass scale, and both with cosmic variance.
# They were drawn with neither: this shows how much wider honest errors are.
catalogs:
  - path: ../sample_catalogs/mock_small_box.h5
    cosmic_variance: {sigma: 0.08, correlation_length: 2}
  - path: ../sample_catalogs/mock_observed.h5
    cosmic_variance: 0.02
    mass_offset: {normal: [0, 0.1]}
