"""What a stepwise fit can and cannot say of each of its bins."""

from typing import Any

from mrpfit.analysis.parameters.steps import describe_empty
from mrpfit.analysis.problem import Problem
from mrpfit.analysis.verdict import Verdict
from mrpfit.engine.inference.uncertainty import Laplace
from mrpfit.errors import listing
from mrpfit.notices import Code, Notice


def judge_bins(
    problem: Problem, laplace: Laplace, parameters: dict[str, Any], verdict: Verdict
) -> tuple[dict[str, Any], Verdict]:
    """Return the summary's `parameters` with the empty bins described, and the verdict on them."""
    empty = {
        name: describe_empty(problem.posterior, problem.rough, laplace.theta, name)
        for name in problem.empty
    }
    unseen = [name for name, entry in empty.items() if entry["upper_limit"] is None]
    if unseen:
        told = Notice(
            Code.UNCONSTRAINED,
            f"unconstrained: the data do not reach {listing(unseen)}; move `model.edges`",
        )
        verdict = Verdict(
            "unconstrained", verdict.unconstrained + unseen, [*verdict.warnings, told]
        )
    return parameters | empty, verdict
