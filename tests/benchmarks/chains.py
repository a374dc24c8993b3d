"""The cost of one MCMC step."""

from itertools import islice

from harness import ROOT, Figure, best_time, mock_box
from mrpfit.analysis.problem import Problem
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import load
from mrpfit.datasets.from_config.kinds import open_sources, read_datasets
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.walkers import start_ensemble, walk
from mrpfit.engine.likelihood.marginal import MarginalPosterior

STEPS = 200


def stepper(path):
    """A function that takes STEPS steps with 50 walkers, and records them as `sample` does."""
    config = load(FitConfig, path)
    problem = Problem.of(config, read_datasets(open_sources(config), 1))
    posterior = problem.posterior
    theta = problem.peak.theta
    laplace = Laplace.at(posterior, theta)
    if posterior.space.n_modes:
        posterior = MarginalPosterior.around(posterior, theta)
    coordinates = Coordinates.around(posterior, problem.rough, laplace)
    start = start_ensemble(coordinates, 50, 1)
    return lambda: [
        coordinates.to_parameters(step.positions)
        for step in islice(walk(coordinates, start), STEPS)
    ]


def mcmc_step(folder):
    steppers = [stepper(mock_box(folder, n_halos)) for n_halos in (1e4, 1e8)]
    rounds = [[best_time(stepper, 1) / STEPS for stepper in steppers] for _ in range(5)]
    small, large = map(min, zip(*rounds, strict=True))
    detail = f"{1e3 * large:.2f} ms against {1e3 * small:.2f} ms"
    yield Figure("MCMC step: time at 1e8 haloes over that at 1e4", large / small, 0.8, 1.2, detail)


def costly_steps(folder):
    """The steps of the two slowest likelihoods, over that of exact masses."""
    errors = {"mass_error": {"uniform": [0.1, 0.5]}, "cosmic_variance": 0.05}
    sources = (
        mock_box(folder, 1e5),
        ROOT / "configs/fit_groups.yaml",
        mock_box(folder, 1e5, **errors),
    )
    steppers = [stepper(source) for source in sources]
    rounds = [[best_time(stepper, 1) / STEPS for stepper in steppers] for _ in range(2)]
    exact, *others = map(min, zip(*rounds, strict=True))
    for name, cost, target in zip(
        ("groups", "errors and cosmic variance"), others, (3.3, 33), strict=True
    ):
        detail = f"{1e3 * cost:.2f} ms against {1e3 * exact:.2f} ms"
        yield Figure(
            f"MCMC step: {name}, over exact masses", cost / exact, high=target, detail=detail
        )
