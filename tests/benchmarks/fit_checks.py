"""The checks of a fit: how often they name a mistake, blame good data, and what they cost."""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

import mrpfit
from cones import mock_cone
from flux_mocks import Survey, of_distance, of_flux, wall_and_void
from harness import ROOT, Figure, race
from mistakes import clusters, galaxies, groups, haloes, with_cosmic_variance, with_varying_errors
from mrpfit.analysis import assessment
from mrpfit.engine.inference.estimates import ProfileEstimate

CODES = {
    "distance_mismatch",
    "richness_mismatch",
    "incomplete",
    "misplaced_limit",
    "radial_structure",
    "rounded_distances",
    "bins_too_narrow",
    "bins_too_wide",
}
FREE = {"radial_density": "free"}
CLUSTERED = FREE | {"clustered": True}
DEEP = {"z_range": (0.01, 0.2), "log_m50": 4.7}
ON_TRUE = {"error": 0.15, "acts_on": "true_mass"}
STEPS = {"form": "stepwise", "edges": [7.8, 8.2, 8.6, 8.9, 9.2, 9.5, 9.75, 10, 10.25, 10.5, 10.9]}
BOX_STEPS = {"form": "stepwise", "edges": [12, 12.5, 13, 13.5, 14, 14.5]}

GOOD = {
    "box of 1,000, beta fixed": partial(haloes, n_objects=1000, model={"fixed": {"beta": 0.72}}),
    "box of 100,000": partial(haloes, n_objects=1e5),
    "box, beta to 0.0001": partial(
        haloes, n_objects=1e5, model={"priors": {"beta": {"normal": [0.72, 1e-4]}}}
    ),
    "box with errors": partial(haloes, n_objects=3e4, error=(0.05, 0.2)),
    "box with cosmic variance": with_cosmic_variance,
    "complete cone": partial(clusters, n_objects=5000),
    "complete cone, evolution 1": partial(
        clusters, n_objects=20000, mass_evolution=-0.5, model={"evolution": 1}
    ),
    "flux limit, 500": partial(galaxies, n_objects=500),
    "flux limit, 17,000": partial(galaxies, n_objects=17000),
    "flux limit, 200,000": partial(galaxies, n_objects=2e5),
    "flux limit, evolution 1": partial(
        galaxies, n_objects=17000, mass_evolution=1, model={"evolution": 1}, **DEEP
    ),
    "soft flux limit": partial(galaxies, n_objects=17000, width=0.1),
    "limit on true mass": partial(galaxies, n_objects=17000, **ON_TRUE),
    "masses to 0.1 dex": partial(galaxies, n_objects=17000, mass_decimals=1),
    "stepwise box": partial(haloes, n_objects=5000, model=BOX_STEPS),
    "stepwise box with errors": partial(haloes, n_objects=5000, error=0.15, model=BOX_STEPS),
    "stepwise, flux limit": partial(galaxies, n_objects=5000, model=STEPS),
    "clustered, free, 1,000": partial(galaxies, n_objects=1000, **CLUSTERED),
    "clustered, free, 100,000": partial(galaxies, n_objects=1e5, **CLUSTERED),
    "clustered, free, errors": partial(galaxies, n_objects=5000, error=(0.05, 0.2), **CLUSTERED),
    "errors follow flux": partial(with_varying_errors, survey=Survey(of_flux, scatter=0.25)),
    "errors follow distance, free": partial(
        with_varying_errors, survey=Survey(of_distance, density=wall_and_void)
    ),
    "thin groups": partial(groups, area=300, deep=False),
    "deep groups": partial(groups, area=180),
}


def sizes(function, key, values, samples, **keys):
    """The surveys of each size of mistake and of sample."""
    return {
        (value, sample): partial(function, n_objects=sample, **{key: value}, **keys)
        for sample in samples
        for value in values
    }


def too_deep(rng, n_objects, factor):
    return galaxies(rng, n_objects, stated_range=(0.005, 0.05 * factor))


def without_selection(rng, n_objects, log_mmin):
    return galaxies(rng, n_objects, selection=None, log_mmin=log_mmin)


def deep_groups(rng, n_objects, **keys):
    return groups(rng, area=n_objects / 2.5, **keys)


def thin_groups(rng, n_objects, **keys):
    return groups(rng, area=n_objects / 22, deep=False, **keys)


# The name of each mistake, the code that should name it, and its surveys.
MISTAKES = [
    (
        "z_range too deep",
        "distance_mismatch",
        sizes(too_deep, "factor", [1.02, 1.1], [2000, 17000]),
    ),
    (
        "no selection",
        "distance_mismatch",
        sizes(without_selection, "log_mmin", [9.9, 9.5], [2000, 17000]),
    ),
    (
        "H* evolves, complete cone",
        "distance_mismatch",
        sizes(clusters, "mass_evolution", [-0.3, -1], [2000, 20000]),
    ),
    (
        "phi* evolves, flux limit",
        "distance_mismatch",
        sizes(galaxies, "density_evolution", [0.5, 1, 2], [3000, 17000], **DEEP),
    ),
    (
        "M* evolves, flux limit",
        "distance_mismatch",
        sizes(galaxies, "mass_evolution", [0.15, 0.35, 1], [3000, 17000], **DEEP),
    ),
    (
        "M* evolves, free density",
        "distance_mismatch",
        sizes(galaxies, "mass_evolution", [0.35, 1, 2], [3000, 17000], **DEEP, **CLUSTERED),
    ),
    (
        "flux limit too low",
        "incomplete",
        sizes(galaxies, "limit_too_low", [0.005, 0.02, 0.1], [2000, 17000]),
    ),
    (
        "flux limit too low, free density",
        "incomplete",
        sizes(galaxies, "limit_too_low", [0.005, 0.02, 0.1], [2000, 17000], **CLUSTERED),
    ),
    (
        "limit on true mass too low",
        "incomplete",
        sizes(galaxies, "limit_too_low", [0.03, 0.1], [2000, 17000], **ON_TRUE),
    ),
    (
        "flux limit fades, free density",
        "incomplete",
        sizes(galaxies, "fading", [0.03, 0.1, 0.3], [3000, 17000], **CLUSTERED),
    ),
    (
        "log_mmin too low",
        "incomplete",
        sizes(haloes, "limit_too_low", [0.003, 0.01, 0.03], [30000, 300000]),
    ),
    (
        "log_mmin fades",
        "incomplete",
        sizes(haloes, "fading", [0.01, 0.03, 0.1], [30000, 300000]),
    ),
    (
        "min_members too low",
        "richness_mismatch",
        sizes(deep_groups, "min_members", [4, 3], [150, 450]),
    ),
    (
        "poorest groups lost",
        "richness_mismatch",
        sizes(thin_groups, "poorest_lost", [0.1, 0.3], [3000, 25000]),
    ),
    (
        "mag_limit too bright",
        "richness_mismatch",
        sizes(thin_groups, "mag_limit", [19.85, 19.6], [3000, 25000]),
    ),
    (
        "redshifts rounded",
        "rounded_distances",
        sizes(galaxies, "redshift_decimals", [2], [5000, 80000], stated_range=(0.01, 0.05)),
    ),
    (
        "redshifts rounded, free density",
        "rounded_distances",
        sizes(galaxies, "redshift_decimals", [2], [1000, 10000], z_range=(0.045, 0.085), **FREE),
    ),
]


def _outcome(survey, seed):
    """The pulls, warning codes and chi2's p value of the fit of one mock."""
    config, truth = survey(np.random.default_rng(seed))
    summary = mrpfit.fit(config).summary
    fitted = {name: entry for name, entry in summary["parameters"].items() if name in truth}
    pulls = [(e["value"] - truth[name]) / (e["error"] or np.inf) for name, e in fitted.items()]
    return pulls, set(summary["warning_codes"]), summary["goodness_of_fit"]["p_value"]


def _start_worker():
    logging.getLogger("mrpfit").setLevel(logging.ERROR)
    # No interval is read here, and they are most of a small fit's time.
    assessment.profile_estimate = lambda _, laplace: ProfileEstimate(laplace)


def _outcomes(survey, count):
    with ProcessPoolExecutor(initializer=_start_worker) as pool:
        return zip(*pool.map(partial(_outcome, survey), range(count), chunksize=5), strict=True)


def mistakes_named(folder):
    for name, code, surveys in MISTAKES:
        for (size, sample), survey in surveys.items():
            pulls, codes, _ = _outcomes(survey, 50 if code == "richness_mismatch" else 100)
            moved = np.abs(np.median(pulls, axis=0)).max()
            named = 100 * np.mean([code in found for found in codes])
            warned = 100 * np.mean([bool(found & (CODES | {"poor_fit"})) for found in codes])
            yield Figure(
                f"{name} ({size:g}), {sample:,.0f}: named, %",
                named,
                low=90 if moved >= 3 else -np.inf,
                detail=f"moved {moved:.1f} sigma; warned of in {warned:.0f}%",
            )


def good_mocks(folder):
    for name, survey in GOOD.items():
        _, codes, p_values = _outcomes(survey, 300)
        blamed = [code for found in codes for code in found & CODES]
        warned = 100 * np.mean([bool(found & CODES) for found in codes])
        yield Figure(f"{name}: warned of, %", warned, high=2, detail=" ".join(sorted(set(blamed))))
        # 300 uniform values exceed this distance once in a thousand times.
        distance = stats.kstest(p_values, "uniform").statistic
        detail = f"mean {np.mean(p_values):.3f}"
        yield Figure(f"{name}: KS distance of chi2's p", distance, high=0.112, detail=detail)


# The command with its checks, and their part of the pass over the file, taken out.
_UNCHECKED = """
import sys
from mrpfit.analysis import assessment
from mrpfit.cli.main import main
from mrpfit.datasets.reading import one_pass
assessment._checkers = lambda problem, laplace: [
    assessment.Checker(assessment.FittedModel.of(problem.posterior, laplace, index))
    for index in range(len(problem.datasets))
]
one_pass.cone_margins = lambda *_: None
main(sys.argv[1:])
"""
_CHECKED = "import sys; from mrpfit.cli.main import main; main(sys.argv[1:])"


def cost_of_checks(folder):
    names = ("boxes", "observed", "flux_limited", "groups", "deep_groups")
    inputs = {f"fit_{name}.yaml": ROOT / f"configs/fit_{name}.yaml" for name in names}
    inputs["a cone of 1e7"] = mock_cone(folder, 1e7)
    for name, path in inputs.items():
        arguments = ["fit", path, "--no-plots", "-o", folder / "out"]
        commands = [[sys.executable, "-c", code, *arguments] for code in (_UNCHECKED, _CHECKED)]
        without, checked = race(*commands, repeats=7)
        detail = f"{checked.seconds:.2f} s against {without.seconds:.2f} s"
        ratio = checked.seconds / without.seconds
        yield Figure(f"{name}, over no checks", ratio, high=1.15, detail=detail)
