# Mock galaxies in a light cone. The truth is log_mstar 10 and alpha -1.3.
catalogs:
  - path: ../sample_catalogs/mock_flux_limited.h5
    label: Flux-limited mock
    # The file records all of these. They are spelt out as a model for your own catalogue.
    mass: mass
    distance: distance
    area: 2000
    distance_range: [5, 150]
    selection: {type: flux_limit, log_m50: 5.7, slope: 2, acts_on: observed_mass}
    mass_error: 0.1
    radial_density: free   # so that the wall and the void do not tilt alpha
model:
  form: schechter
