# A joint fit of two mock boxes. Their files carry units, volumes and limits.
# The truth is log_hs 14.5, alpha -1.85, beta 0.72, ln_a -43.
catalogs:
  - path: ../sample_catalogs/mock_small_box.h5
  - path: ../sample_catalogs/mock_large_box.h5
