"""Whether a survey's forecast holds, and what a grid of forecasts costs."""

import numpy as np

import mrpfit
from calibration import fits_of_mocks
from harness import MRPFIT, ROOT, TRUTH, Figure, parameters, race

SURVEY = {"z_range": [0.07, 0.13], "area": 20_000, "mag_limit": 21, "min_members": 5}


def survey_scatter(folder):
    (design,) = mrpfit.forecast({"mass_function": TRUTH, "survey": SURVEY}).summary["forecasts"]
    fitted = np.array([parameters(summary) for summary in fits_of_mocks({"survey": SURVEY}, 200)])
    for values, (name, error) in zip(fitted.T, design["errors"].items(), strict=True):
        yield Figure(
            f"survey: scatter of {name} over its forecast", values.std(ddof=1) / error, 0.85, 1.15
        )
        # The mean of 200 is itself uncertain by 0.07 sigma.
        yield Figure(
            f"survey: bias of {name} in sigma", (values.mean() - TRUTH[name]) / error, -0.2, 0.2
        )


def forecast_grid(folder):
    flags = ["--no-plots", "-o", folder / "out"]
    grid, fit = race(
        [*MRPFIT, "forecast", ROOT / "configs/forecast_survey.yaml", *flags],
        [*MRPFIT, "fit", ROOT / "configs/fit_boxes.yaml", *flags],
    )
    detail = f"{grid.seconds:.2f} s against {fit.seconds:.2f} s"
    yield Figure(
        "forecast of 10 x 5 designs, in fit processes",
        grid.seconds / fit.seconds,
        high=20,
        detail=detail,
    )
