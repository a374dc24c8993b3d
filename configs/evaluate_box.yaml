# Densities, counts and the most massive halo, from a fit.
# To make its input:
#   mrpfit example mock > mock.yaml && mrpfit mock mock.yaml
#   mrpfit example fit > fit.yaml && mrpfit fit fit.yaml
summaries: [../results/fit-fit]
log_mass: [13, 14, 15]
volume: 1e9
