"""The cost of one MCMC step."""

from itertools import islice

from harness import Figure, best_time, mock_box
from mrpfit.analysis.problem import Problem
from mrpfit.config.fit import FitConfig
from mrpfit.config.load import load
from mrpfit.datasets.kinds import open_sources, read_datasets
from mrpfit.engine.inference.coordinates import Coordinates
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.engine.inference.walkers import start_ensemble, walk

STEPS = 500


def stepper(path):
    """A function that takes STEPS steps with 50 walkers, and records them as `sample` does."""
    config = load(FitConfig, path)
    problem = Problem.of(config, read_datasets(open_sources(config), 1))
    laplace = Laplace.at(problem.posterior, problem.peak.theta)
    coordinates = Coordinates.around(problem.posterior, problem.rough, laplace)
    start = start_ensemble(coordinates, 50, 1)
    return lambda: [
        coordinates.to_parameters(step.positions)
        for step in islice(walk(coordinates, start), STEPS)
    ]


def mcmc_step(folder):
    steppers = [stepper(mock_box(folder, n_halos)) for n_halos in (1e4, 1e8)]
    rounds = [[best_time(each, 1) / STEPS for each in steppers] for _ in range(5)]
    small, large = map(min, zip(*rounds, strict=True))
    detail = f"{1e3 * large:.2f} ms against {1e3 * small:.2f} ms"
    yield Figure("MCMC step: time at 1e8 haloes over that at 1e4", large / small, 0.8, 1.2, detail)
