"""Whether a best fit can be trusted, in words that say what would help."""

import numpy as np

from mrpfit.engine.optimise import Peak
from mrpfit.engine.posterior import Posterior
from mrpfit.engine.quadrature import MAX_RESOLVED_BETA
from mrpfit.engine.uncertainty import Laplace, Looseness, distant_rival, loose_parameters

# Beyond this share of the error that counts as unconstrained, the likelihood is visibly skewed.
_SKEWED = 0.25


def judge_peak(
    posterior: Posterior, peak: Peak, laplace: Laplace
) -> tuple[str, list[str], list[str]]:
    """The status, the names of the unconstrained parameters, and warnings."""
    loose = loose_parameters(posterior, laplace)
    names = [posterior.names[each.index] for each in loose]
    if loose:
        causes = "; ".join(_cause(posterior, laplace, each) for each in loose)
        return "unconstrained", names, [f"unconstrained: {causes}. {remedy(posterior, names)}"]
    if not peak.converged:
        warning = "the search did not reach a maximum; fix a parameter, or narrow the priors"
        return "not_converged", [], [warning]

    warnings = []
    if rival := distant_rival(posterior, peak, laplace):
        values = ", ".join(
            f"{name} = {value:.3g}"
            for name, value in zip(posterior.form.names, rival.theta, strict=False)
        )
        warnings.append(
            f"a very different model fits almost as well ({values}; ln L lower by "
            f"{peak.value - rival.value:.2f}), so the errors understate the uncertainty"
        )
    skewed = [
        parameter.name
        for parameter, value, error in zip(
            posterior.parameters, peak.theta, laplace.errors, strict=True
        )
        if error > _SKEWED * parameter.loose * (value if parameter.positive else 1)
    ]
    if skewed:
        warnings.append(
            f"the data fix {' and '.join(skewed)} only weakly, so symmetric errors are a rough "
            "guide; `mrpfit sample` gives the full intervals"
        )
    return "ok", [], warnings + sharpness_warnings(posterior, peak.theta)


def sharpness_warnings(posterior: Posterior, theta: np.ndarray) -> list[str]:
    if dict(zip(posterior.names, theta, strict=True)).get("beta", 0) <= MAX_RESOLVED_BETA:
        return []
    return [f"beta is above {MAX_RESOLVED_BETA:g}, where the likelihood loses accuracy"]


def remedy(posterior: Posterior, names: list[str]) -> str:
    """What would help, for these unconstrained parameters."""
    free = [name for name, is_free in zip(posterior.names, posterior.free, strict=True) if is_free]
    cut_off = [each.name for each in posterior.parameters if np.isfinite(each.loose)]
    if not set(names) & set(cut_off):
        return f"Widen the prior on {' and '.join(names)}, or add data over a wider range of mass"
    example = "beta=0.75" if "beta" in free else f"{cut_off[0]}=VALUE"
    return (
        "The data do not show the shape of the cut-off well enough: add a larger volume or a wider "
        f"mass range, or fix a parameter or give it a prior (--set model.fixed.{example})"
    )


def _cause(posterior: Posterior, laplace: Laplace, loose: Looseness) -> str:
    name, value = posterior.names[loose.index], laplace.theta[loose.index]
    if loose.cause == "flat":
        return f"the likelihood has no maximum in {name}"
    if loose.cause == "large_error":
        return f"{name} = {value:.4g} has an error of {laplace.errors[loose.index]:.2g}"
    return f"{name} is on the {loose.cause.replace('_', ' ')} of its prior, {value:g}"
