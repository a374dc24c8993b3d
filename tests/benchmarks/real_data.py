"""Whether the intervals hold for small samples, trending errors, and a truth that is no MRP."""

import logging
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np

import mrpfit
import reference
from harness import TRUTH, Figure

MOCKS = 1000


def over_mocks(function, count=MOCKS):
    logging.getLogger("mrpfit").setLevel(logging.ERROR)
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, range(count), chunksize=10))


def holds(summary, truth, level):
    """For each parameter, whether its interval holds the truth. An open end holds all."""
    entries = summary["parameters"] | summary["derived"]
    ends = {name: entries[name].get(f"interval_{level}", [None, None]) for name in truth}
    return [
        (low is None or low <= truth[name]) and (high is None or truth[name] <= high)
        for name, (low, high) in ends.items()
    ]


def coverage(label, summaries, truth, narrow=(63, 76), wide=92):
    """Every mock counts, whatever its status."""
    for level, (low, high) in {68: narrow, 95: (wide, 100)}.items():
        shares = 100 * np.mean([holds(summary, truth, level) for summary in summaries], axis=0)
        for name, share in zip(truth, shares, strict=True):
            yield Figure(f"{label}: {name} in its {level}% interval, %", share, low, high)


def fit_of(log_mass, columns=(), model=None, **keys):
    catalog = {"data": {"mass": 10**log_mass, **dict(columns)}, **keys}
    return mrpfit.fit({"catalogs": catalog, "model": model}).summary


def small_fit(n_halos, seed):
    volume = n_halos / reference.number_density(reference.TRUTH, 14)
    masses = reference.draw(reference.TRUTH, volume, 14, np.random.default_rng(seed))
    return fit_of(masses, volume=volume, log_mmin=14)


def small_samples(folder):
    for n_halos, targets in {300: ((58, 76), 90), 1000: (), 10_000: ()}.items():
        summaries = over_mocks(partial(small_fit, n_halos))
        yield from coverage(f"{n_halos} haloes", summaries, TRUTH, *targets)


def trend_fit(seed, volume=6e6):
    """The kinds of trend take turns, and one in six is a formula of the observed mass."""
    rng = np.random.default_rng(seed)
    kinds = [*reference.TRENDS.values(), None]
    sigma_at = kinds[seed % len(kinds)]
    formula = np.poly1d([-0.06, 0.25 + 0.06 * 13])
    masses, sigmas = reference.with_errors(sigma_at or (lambda m, _: formula(m)), volume, 12.5, rng)
    columns = {"sigma": sigmas if sigma_at else formula(masses)}
    return fit_of(masses, columns, volume=volume, log_mmin=12.5, mass_error="sigma")


def error_trends(folder):
    yield from coverage("trending errors", over_mocks(trend_fit), TRUTH)


@cache
def tinker():
    from mrpfit.engine.cosmology.hmf_interface import Cosmology
    from mrpfit.engine.cosmology.theory import theory_curve

    return theory_curve(Cosmology(0.315, 0.829, 0.673, 0.0487, 0.9603, "EH"), 0, "Tinker08", None)


def band_holds(summary, ln_density, log_mass):
    """Whether the 95% band, with the tolerance, holds the truth at each mass."""
    theta = reference.values(summary)
    slopes = [
        (reference.log_phi(theta + step, log_mass) - reference.log_phi(theta - step, log_mass))
        / 2e-6
        for step in 1e-6 * np.eye(4)
    ]
    variance = np.einsum("ik,ij,jk->k", slopes, summary["covariance"], slopes)
    width = 1.96 * np.sqrt(variance + summary["model"]["tolerance"] ** 2)
    return np.abs(reference.log_phi(theta, log_mass) - ln_density(log_mass)) < width


def tinker_fit(seed):
    masses, counts = reference.binned_draw(tinker().at, 1e9, 10, np.random.default_rng(seed))
    keys = {"counts": "n", "volume": 1e9, "log_mmin": 10}
    summary = fit_of(masses, {"n": counts}, {"tolerance": "auto"}, **keys)
    return band_holds(summary, tinker().at, np.linspace(10, masses.max(), 100)).mean()


def tolerance(folder):
    share = 100 * np.mean(over_mocks(tinker_fit))
    yield Figure("Tinker08 in 1 Gpc/h: masses within the 95% band, %", share, low=90)
