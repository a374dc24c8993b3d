import os

# Two test workers on two cores gain nothing from threaded BLAS.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from mrpfit.engine.inference.estimates import ProfileEstimate

pytest.register_assert_rewrite("support")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_intervals(monkeypatch):
    """For tests that make many fits and read no interval, which is most of a small fit's time."""
    monkeypatch.setattr(
        "mrpfit.analysis.assessment.profile_estimate", lambda _, laplace: ProfileEstimate(laplace)
    )
