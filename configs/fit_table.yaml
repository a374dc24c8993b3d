# A table of densities, as papers print them. The truth is log_mstar 10.7 and alpha -1.3.
units: physical
curves:
  - path: stacked_table.csv
    label: Mock table
    where: {z: 0.1}
    z: 0.1
    mass: log_mass
    mass_unit: log10 Msun
    bin_width: 0.4
    density: log_phi
    density_kind: log10 dn/dlog10M
    error: {lower: minus, upper: plus}
    error_kind: dex
model:
  form: schechter
