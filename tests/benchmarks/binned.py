"""Binned counts and stepwise fits: whether their error bars hold."""

import logging

import numpy as np

import mrpfit
from calibration import fits_of_mocks
from harness import MRPFIT, ROOT, TRUTH, Figure, parameters, race
from support import DATA


def _between(edges):
    return -np.diff(mrpfit.MRP(**TRUTH).number_density(10.0**edges))


def binned_counts(folder):
    logging.getLogger("mrpfit").setLevel(logging.ERROR)
    edges = np.arange(12, 16.1, 0.5)
    rng = np.random.default_rng(1)
    held = []
    keys = {
        "mass": "m",
        "mass_unit": "log10 Msun/h",
        "bin_width": 0.5,
        "counts": "n",
        "volume": 1e8,
    }
    for _ in range(500):
        data = {"m": edges[:-1] + 0.25, "n": rng.poisson(1e8 * _between(edges))}
        summary = mrpfit.fit({"curves": keys | {"data": data}}).summary
        held.append(
            np.abs(parameters(summary) - list(TRUTH.values())) < parameters(summary, "error")
        )
    yield Figure("0.5 dex counts: within 1 sigma, %", 100 * np.mean(held), 63, 74)


def stepwise_bins(folder):
    edges = np.arange(125, 156, 3) / 10
    box = {"box_size": 300, "log_mmin": 12.5, "mass_error": 0.2}
    summaries = fits_of_mocks(
        {"box": box}, 500, {"model": {"form": "stepwise", "edges": edges.tolist()}}
    )
    full = 300**3 * _between(edges) >= 20
    truth = np.log10(_between(edges) / 0.3)
    values, errors = (
        np.array([parameters(summary, key) for summary in summaries], float)
        for key in ("value", "error")
    )
    pulls = ((values - truth) / errors)[:, full]
    yield Figure(
        "stepwise, 0.2 dex errors: within 1 sigma, %", 100 * np.mean(np.abs(pulls) < 1), 63, 74
    )
    yield Figure("stepwise: largest mean pull", np.abs(np.nanmean(pulls, axis=0)).max())


def five_redshifts(folder):
    (folder / "mdpl2.yaml").write_text(
        f"units: physical\nmodel: {{evolution: 2}}\ncurves:\n- path: {DATA}/multidark/counts.csv\n"
        "  where: {simulation: MDPL2}\n  mass: {lower: log10_mass_lower, upper: log10_mass_upper}\n"
        "  mass_unit: log10 Msun\n  counts: count\n  box_size: 1475.579\n  redshift: z\n  "
        "log_mmin: 12.5\n"
    )
    configs = folder / "mdpl2.yaml", ROOT / "configs/fit_boxes.yaml"
    five, boxes = race(
        *([*MRPFIT, "fit", config, "--no-plots", "-o", folder / config.stem] for config in configs)
    )
    yield Figure(
        "MDPL2 at five redshifts, over the sample boxes", five.seconds / boxes.seconds, high=5
    )
