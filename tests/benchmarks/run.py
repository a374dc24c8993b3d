"""Run the benchmarks named on the command line, or all of them. Exits 1 if a target is missed."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

# One core for each contestant, whether it runs here or in a child process.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# The calibrations draw their mocks with the tests' independent arithmetic.
sys.path.append(str(Path(__file__).parents[1]))

import binned
import calibration
import chains
import cone_errors
import cones
import fit_checks
import law_table
import passing_on
import peers
import reading
import real_data
import step_widths
import streaming
import surveys

BENCHMARKS = {
    function.__name__: function
    for function in (
        peers.exact_fit,
        peers.mcmc,
        peers.fit_with_errors,
        peers.flux_limited,
        peers.draws,
        peers.gamma,
        peers.start_up,
        streaming.histogram,
        streaming.billion,
        streaming.mass_errors,
        streaming.rockstar,
        reading.other_inputs,
        reading.tenfold_inputs,
        chains.mcmc_step,
        chains.costly_steps,
        binned.binned_counts,
        binned.stepwise_bins,
        binned.five_redshifts,
        cones.cone_fit,
        cones.clustered_cones,
        cones.fitted_richness,
        cone_errors.errors_of_flux_or_distance,
        cone_errors.errors_in_distance,
        surveys.forecast_grid,
        calibration.calibration,
        calibration.cosmic_variance,
        real_data.small_samples,
        real_data.error_trends,
        real_data.tolerance,
        surveys.survey_scatter,
        fit_checks.mistakes_named,
        fit_checks.good_mocks,
        fit_checks.cost_of_checks,
        step_widths.step_widths,
        passing_on.prior_from,
        passing_on.schechter_forecast,
        law_table.laws,
        law_table.passed_on,
        law_table.settings_act,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep and reuse inputs here")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark named {', '.join(unknown)}")
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.keep or Path(scratch)).absolute()
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.names or BENCHMARKS:
            for figure in BENCHMARKS[name](folder):
                print(figure, flush=True)
                missed |= not figure.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
