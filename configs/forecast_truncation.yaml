# Errors and correlations of the MRP's other forms against truncation mass (App. B).
#   mrpfit forecast configs/forecast_truncation.yaml
mass_function: {log_hs: 14.5, alpha: -1.85, beta: 0.72, ln_a: -43}
box:
  box_size: 400
  log_mmin: [10, 10.5, 11, 11.5, 12, 12.5, 13]
