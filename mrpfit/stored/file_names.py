"""The names of the files in a results folder (docs/outputs.md)."""

import re

CONFIG_NAME = "config.yaml"
SUMMARY_NAME = "summary.json"
CHAIN_NAME = "chain.h5"
# The hidden record of the command that wrote the folder, and of each file's checksum.
RECORD_NAME = ".written-by-mrpfit.json"
# The tables that `fit` and `sample` write.
FIT_TABLES = ("mass_function.csv", "points.csv", "parameters.tex")

# These two are patterns, each of which matches a whole name.
PLOT_NAME = re.compile(
    r"(fit|posterior|corner|traces|forecast|reparameterisations|residuals|smhm|radial_density"
    r"|evolution|evaluate|dependence|turnover|table3_errors)\.(png|pdf)"
)
DEBIASED_NAME = re.compile(r"debiased_masses(_\d+)?\.h5")
