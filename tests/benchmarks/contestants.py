"""One timed task of mrpfit or a peer, in a process of its own: contestants.py NAME [FILE VOLUME].

It prints the seconds that the task took, without imports and loading, and its answer, as JSON.
The peers run in another environment, so each task imports only what it needs.
"""

import json
import sys
import time
import warnings

import numpy as np

TRUTH = (14.5, -1.85, 0.72, -43.0)
# pydftools selects on true mass alone.
SMOOTH_LIMIT = {"type": "flux_limit", "log_m50": 5.7, "width": 0.15, "acts_on": "true_mass"}
WALKERS = 50
DRAWS = 10_000_000
REPEATS = 2
# Both codes must find the same difference of ln L between these.
_TWO_POINTS = np.array([TRUTH, np.add(TRUTH, [0.01, 0.002, 0.01, -0.05])])


def timed(function):
    """The best of REPEATS runs, for mrpfit and the peers alike."""
    best = np.inf
    for _ in range(REPEATS):
        start = time.perf_counter()
        answer = function()
        best = min(best, time.perf_counter() - start)
    return best, answer


def _config(data, volume):
    catalog = {"data": dict(data), "volume": volume}
    if "mass_error" in data:
        return {
            "catalogs": catalog
            | {
                "mass_error": "mass_error",
                "selection": {"type": "erf", "log_m50": 13, "width": 0.25},
            }
        }
    return {"catalogs": catalog | {"log_mmin": 12}}


def mrpfit_fit(data, volume):
    from mrpfit import fit

    config = _config(data, volume)
    seconds, result = timed(lambda: fit(config))
    entries = result.summary["parameters"].values()
    return seconds, [[entry[key] for entry in entries] for key in ("value", "error")]


def mrpfit_step(data, volume):
    """The time that `sample` takes for further steps, with all its bookkeeping."""
    from mrpfit import sample
    from mrpfit.analysis.problem import Problem
    from mrpfit.config.fit import FitConfig
    from mrpfit.config.load import load
    from mrpfit.datasets.from_config.kinds import open_sources, read_datasets

    config = _config(data, volume)
    short, long = (
        timed(
            lambda steps=steps: sample(config | {"sampler": {"steps": steps, "burn": steps - 100}}),
        )[0]
        for steps in (200, 2200)
    )
    settings = load(FitConfig, config)
    posterior = Problem.of(settings, read_datasets(open_sources(settings), 1)).posterior
    return (long - short) / 2000, float(-np.diff(posterior.ln_likelihoods(_TWO_POINTS))[0])


def mrpfit_draws():
    from mrpfit import MRP

    distribution = MRP(*TRUTH).truncated(1e12)
    seconds, draws = timed(lambda: distribution.rvs(DRAWS, random_state=1))
    return seconds, float(np.log10(draws).mean())


def _mend_scipy():
    import scipy.misc
    import scipy.special

    scipy.misc.comb = scipy.special.comb


def _mrpy_fitter(data, volume):
    _mend_scipy()
    from mrpy.fitting.fit_sample import SimFit

    return lambda: SimFit(data["mass"].astype(float), mmin=1e12, V=volume, lnA_bounds=(-60, -10))


def mrpy_fit(data, volume):
    fitter = _mrpy_fitter(data, volume)
    return timed(lambda: fitter().run_downhill(options={"ftol": 1e-15})[0].x.tolist())


def mrpy_step(data, volume):
    fitter = _mrpy_fitter(data, volume)()
    start = dict(zip(("hs0", "alpha0", "beta0", "lnA0"), TRUTH, strict=True))
    short, long = (
        timed(lambda steps=steps: fitter.run_mcmc(WALKERS, warmup=0, iterations=steps, **start))[0]
        for steps in (1, 6)
    )
    return (long - short) / 5, float(fitter.lnL(_TWO_POINTS[0]) - fitter.lnL(_TWO_POINTS[1]))


def mrpy_draws():
    _mend_scipy()
    from mrpy.base.stats import TGGD

    distribution = TGGD(scale=10 ** TRUTH[0], a=TRUTH[1], b=TRUTH[2], xmin=1e12)
    seconds, draws = timed(lambda: distribution.rvs(DRAWS))
    return seconds, float(np.log10(draws).mean())


def pydftools_fit(data, volume):
    from pydftools import DFFit, dffit, model, selection
    from scipy.special import ndtr

    def fit():
        start = (TRUTH[3] / np.log(10) + TRUTH[0], *TRUTH[:3])
        log_phi, log_hs, alpha, beta = DFFit(
            data=dffit.Data(
                x=np.log10(data["mass"].astype(float)), x_err=data["mass_error"].astype(float)
            ),
            selection=selection.SelectionVeff(
                veff=lambda m: volume * ndtr((m - 13) / 0.25), xmin=11, xmax=16.5
            ),
            model=model.MRP(p0=start),
        ).fit.p_best
        return [log_hs, alpha, beta, np.log(10) * (log_phi - log_hs)]

    return timed(fit)


def mrpfit_cone(data, _):
    from mrpfit import fit

    keys = {"area": 2000, "distance_range": [5, 150], "selection": SMOOTH_LIMIT}
    catalog = {"data": data, "distance": "distance", "mass_error": "mass_error", **keys}
    config = {"catalogs": catalog, "model": {"form": "schechter"}}
    seconds, result = timed(lambda: fit(config))
    entries = result.summary["parameters"].values()
    return seconds, [[entry[key] for entry in entries] for key in ("value", "error")]


def pydftools_cone(data, _):
    """Without `correct_lss_bias`, under which it meets a singular matrix."""
    from pydftools import DFFit, dffit, model, selection
    from scipy.special import ndtr

    def fit():
        masses = np.log10(data["mass"].astype(float))
        seen = selection.SelectionRdep(
            f=lambda m, r: ndtr((m - 5.7 - 2 * np.log10(r)) / 0.15),
            dvdr=lambda r: 2000 * (np.pi / 180) ** 2 * r**2,
            rmin=5,
            rmax=150,
            xmin=6,
            xmax=12,
        )
        given = dffit.Data(
            x=masses, x_err=data["mass_error"].astype(float), r=data["distance"].astype(float)
        )
        log_phi, log_mstar, alpha = DFFit(
            data=given, selection=seen, model=model.Schechter(p0=(-0.7, 10, -1.3))
        ).fit.p_best
        return [log_mstar, alpha, log_phi]

    return timed(fit)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *given = sys.argv[1:]
    arguments = (dict(np.load(given[0])), float(given[1])) if given else ()
    print("\n" + json.dumps(globals()[name](*arguments)))
