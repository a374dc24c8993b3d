"""Deciding whether a best fit or a chain can be trusted, and saying what would help.

The signs are listed in docs/methods.md, "When a fit cannot be trusted". A parameter is
*unconstrained*, or *loose*, if the posterior has no maximum in it, runs into a bound, or gives it
an error above its limit, `Parameter.loose`. That is 1 dex for log H★, and β itself for β; some
parameters have none. It is *weakly fixed* if its error is above a quarter of that limit.

Throughout, `laplace` is the Gaussian that matches the posterior at the best fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mrpfit.analysis.parameters.epochs import unconstrained_at_epochs
from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.convergence import (
    MAX_R_HAT,
    MIN_AUTOCORRELATION_TIMES,
    Diagnostics,
    leans_on,
)
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.uncertainty import (
    Looseness,
    distant_rival,
    loose_parameters,
    weakly_fixed,
)
from mrpfit.engine.likelihood.posterior import Posterior
from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.numerics.arrays import Floats
from mrpfit.engine.numerics.quadrature import MAX_RESOLVED_BETA
from mrpfit.notices import Code, Notice


@dataclass(frozen=True)
class Verdict:
    """Whether a result can be trusted.

    Attributes
    ----------
    status : str
        "ok", "unconstrained" or "not_converged".
    unconstrained : list of str
        The names of the parameters that the data do not fix.
    warnings : list of Notice
        The reasons for the status, and any lesser doubts.
    """

    status: str
    unconstrained: list[str]
    warnings: list[Notice]

    @property
    def note(self) -> str:
        """The status as a note on a plot; empty if it is ok."""
        return "" if self.status == "ok" else self.status.replace("_", " ")

    def with_warnings(self, warnings: Sequence[Notice]) -> "Verdict":
        """Return the same verdict, with these warnings after its own."""
        return Verdict(self.status, self.unconstrained, [*self.warnings, *warnings])


def judge_peak(problem: Problem, laplace: Laplace) -> Verdict:
    """Return the verdict on the problem's best fit."""
    posterior = problem.posterior
    if loose := loose_parameters(posterior, laplace):
        names = [posterior.space.names[looseness.index] for looseness in loose]
        causes = [_cause_at_peak(posterior, laplace, looseness) for looseness in loose]
        return Verdict("unconstrained", names, [_unconstrained_warning(posterior, names, causes)])
    if not problem.peak.converged:
        return Verdict("not_converged", [], [_unfinished_search_warning(problem)])
    warnings = [
        *_rival_warnings(problem, laplace),
        *_skew_warnings(posterior, laplace),
        *_sharpness_warnings(posterior, problem.peak.theta),
    ]
    return Verdict("ok", [], warnings)


def _cause_at_peak(posterior: Posterior, laplace: Laplace, looseness: Looseness) -> str:
    """Return a clause that says why one parameter of a best fit is unconstrained."""
    name = posterior.space.names[looseness.index]
    value = laplace.theta[looseness.index]
    if looseness.cause == "flat":
        return f"the likelihood has no maximum in {name}"
    if looseness.cause == "large_error":
        return f"{name} = {value:.4g} has an error of {laplace.errors[looseness.index]:.2g}"
    if looseness.cause == "lower_bound":
        return f"{name} is on the lower bound of its prior, {value:g}"
    return f"{name} is on the upper bound of its prior, {value:g}"


def _unfinished_search_warning(problem: Problem) -> Notice:
    """Return the warning that the search stopped short, with advice that suits its method."""
    if problem.config.method == "fit_and_debias":
        message = (
            "the search did not reach a maximum; fit_and_debias creeps under wide errors, so use "
            "`method: likelihood`"
        )
    else:
        message = "the search did not reach a maximum; fix a parameter, or narrow the priors"
    return Notice(Code.NOT_CONVERGED, message)


def _rival_warnings(problem: Problem, laplace: Laplace) -> list[Notice]:
    """Return a warning if a model far outside the errors fits almost as well as the best."""
    # The search for one uses `rough`, an estimate of the mass function straight from the data.
    rival = distant_rival(problem.posterior, problem.rough, problem.peak, laplace)
    if rival is None:
        return []
    names = problem.posterior.model.names
    # Under `model.mean_density`, this turns the amplitude that is fitted into ln A.
    theta = problem.posterior.reported(rival.theta)
    values = ", ".join(f"{name} = {theta[index]:.3g}" for index, name in enumerate(names))
    message = (
        f"a very different model fits almost as well ({values}; ln L lower by "
        f"{problem.peak.value - rival.value:.2f}), so the errors understate the uncertainty"
    )
    return [Notice(Code.RIVAL_MODEL, message)]


def _skew_warnings(posterior: Posterior, laplace: Laplace) -> list[Notice]:
    """Return a warning if any parameter is weakly fixed."""
    names = [posterior.space.names[index] for index in weakly_fixed(posterior, laplace)]
    if not names:
        return []
    message = (
        f"the data fix {' and '.join(names)} only weakly, so symmetric errors are a "
        "rough guide; quote the intervals. `mrpfit sample` weighs the long tails by "
        "their volume, and may call such a fit unconstrained"
    )
    return [Notice(Code.SKEWED_LIKELIHOOD, message)]


def _sharpness_warnings(posterior: Posterior, theta: Floats) -> list[Notice]:
    """Return a warning if the cut-off's sharpness, such as β, is too great for an accurate ln L."""
    cut_off = posterior.model.hints.cut_off
    if cut_off is None:
        return []
    sharpness = cut_off.sharpness
    if posterior.space.named(theta)[sharpness] <= MAX_RESOLVED_BETA:
        return []
    message = f"{sharpness} is above {MAX_RESOLVED_BETA:g}, where the likelihood loses accuracy"
    return [Notice(Code.SHARP_CUT_OFF, message)]


def judge_epochs(problem: Problem, estimate: Estimate, verdict: Verdict) -> Verdict:
    """Return the verdict once evolving parameters are judged where the data are, not at z = 0."""
    causes = unconstrained_at_epochs(problem.posterior.model, estimate, problem.redshifts)
    if not causes:
        return verdict
    names = list(dict.fromkeys([*verdict.unconstrained, *causes]))
    message = (
        f"unconstrained: {'; '.join(causes.values())}. Lower `model.evolution`, or fix a parameter"
    )
    return Verdict("unconstrained", names, [*verdict.warnings, Notice(Code.UNCONSTRAINED, message)])


def judge_chain(
    posterior: Posterior, samples: Floats, diagnostics: Diagnostics, steps: int, more_steps: int
) -> Verdict:
    """Return the verdict on a chain.

    Parameters
    ----------
    posterior : Posterior
        The one that the walkers explored.
    samples : (n_samples, P) array
        Vectors of all P parameters as results report them, fixed ones included, after the burn-in.
    diagnostics : Diagnostics
        Of those samples.
    steps, more_steps : int
        The steps that have been run, burn-in included, and the further ones that are needed.
    """
    medians = np.median(samples, axis=0)
    causes = _causes_in_chain(posterior, samples, medians)
    warnings = _sharpness_warnings(posterior, medians)
    if not diagnostics.converged:
        warnings.append(_unconverged_chain_warning(diagnostics, steps, more_steps))
    if causes:
        warnings.append(_unconstrained_warning(posterior, list(causes), list(causes.values())))
        return Verdict("unconstrained", list(causes), warnings)
    return Verdict("ok" if diagnostics.converged else "not_converged", [], warnings)


def _causes_in_chain(posterior: Posterior, samples: Floats, medians: Floats) -> dict[str, str]:
    """Return the unconstrained parameters of a chain, each with a clause that says why."""
    causes = {}
    for index in np.flatnonzero(posterior.space.free).tolist():
        parameter = posterior.space.parameters[index]
        name = parameter.name
        values = samples[:, index]
        error = values.std()
        if error > parameter.loosest_error(medians[index]):
            causes[name] = f"{name} = {medians[index]:.4g} has an error of {error:.2g}"
        if not parameter.prior.default_bounds:
            continue
        for bound in (parameter.prior.low, parameter.prior.high):
            if leans_on(values, bound):
                causes[name] = f"{name} leans on the default bound of its prior, {bound:g}"
    return causes


def _unconverged_chain_warning(diagnostics: Diagnostics, steps: int, more_steps: int) -> Notice:
    """Return the warning that a chain must run on, with the figures of its worst parameters."""
    r_hat = diagnostics.r_hat.max()
    autocorrelation_time = diagnostics.autocorrelation_time.max()
    if np.isfinite(r_hat) and np.isfinite(autocorrelation_time):
        message = (
            f"not converged: R-hat is {r_hat:.3f}, and the kept chain is "
            f"{diagnostics.steps / autocorrelation_time:.0f} autocorrelation times long (limits: "
            f"{MAX_R_HAT}, {MIN_AUTOCORRELATION_TIMES}). It needs about {more_steps} more steps: "
            f"run it again with --set sampler.steps={steps + more_steps}"
        )
    else:
        message = (
            "not converged: the chain is too short, or a walker too still, to judge. It needs "
            f"about {more_steps} more steps: run it again with "
            f"--set sampler.steps={steps + more_steps}"
        )
    return Notice(Code.NOT_CONVERGED, message)


def long_tail_warnings(posterior: Posterior, laplace: Laplace, verdict: Verdict) -> list[Notice]:
    """Return a warning if long tails spoil a chain with this `verdict`, but not the best fit."""
    if verdict.status == "ok":
        return []
    is_skewed = verdict.unconstrained or weakly_fixed(posterior, laplace)
    if not is_skewed or loose_parameters(posterior, laplace):
        return []
    message = (
        "`mrpfit fit` accepts these data, because the likelihood has a peak. But its tails are "
        "long, and a chain weighs them by their volume, so its result depends on the priors' "
        "bounds; quote the profile intervals of `fit`, or choose the priors"
    )
    return [Notice(Code.SKEWED_LIKELIHOOD, message)]


def _unconstrained_warning(posterior: Posterior, names: list[str], causes: list[str]) -> Notice:
    message = f"unconstrained: {'; '.join(causes)}. {_remedy(posterior, names)}"
    return Notice(Code.UNCONSTRAINED, message)


def _remedy(posterior: Posterior, names: list[str]) -> str:
    """Return a sentence on what would help, for the unconstrained parameters of these names."""
    model = posterior.model
    space = posterior.space
    if model.evolution:
        return "Lower `model.evolution`, fix a parameter, or add data over a wider range"
    if model.breaks:
        return "Use fewer or wider bins in `model.edges`"
    # These have a limit on their error. In the MRP they are the cut-off's mass and sharpness.
    limited = [parameter.name for parameter in space.parameters if np.isfinite(parameter.loose)]
    if not set(names) & set(limited):
        return f"Widen the prior on {' and '.join(names)}, or add data over a wider range of mass"
    if any(name.startswith("mass_offset") for name in names):
        return "One data set alone cannot fix its `mass_offset`: give that a normal prior"
    if model.name != MRP_MODEL.name:
        return "Use a form with fewer parameters, fix one, or add data over a wider range of mass"
    beta_is_free = "beta" in compress(space.names, space.free)
    example = "beta=0.75" if beta_is_free else f"{limited[0]}=VALUE"
    return (
        "The data do not show the shape of the cut-off well enough: add a larger volume or a wider "
        f"mass range, or fix a parameter or give it a prior (--set model.fixed.{example})"
    )
