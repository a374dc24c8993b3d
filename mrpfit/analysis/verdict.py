"""Decide whether a best fit or a chain can be trusted, and say what would help."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from mrpfit.analysis.parameters.epochs import loose_at_every_epoch
from mrpfit.analysis.problem import Problem
from mrpfit.engine.inference.convergence import (
    MAX_R_HAT,
    MIN_AUTOCORRELATION_TIMES,
    Diagnostics,
    leans_on,
)
from mrpfit.engine.inference.estimates import Estimate
from mrpfit.engine.inference.uncertainty import (
    Laplace,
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
    status: str
    unconstrained: list[str]
    warnings: list[Notice]

    @property
    def note(self) -> str:
        """The status as a note on a plot; empty if it is ok."""
        return "" if self.status == "ok" else self.status.replace("_", " ")


def judge_peak(problem: Problem, laplace: Laplace) -> Verdict:
    posterior, peak = problem.posterior, problem.peak
    loose = loose_parameters(posterior, laplace)
    names = [posterior.space.names[each.index] for each in loose]
    if loose:
        causes = "; ".join(_cause(posterior, laplace, each) for each in loose)
        return Verdict(
            "unconstrained",
            names,
            [Notice(Code.UNCONSTRAINED, f"unconstrained: {causes}. {remedy(posterior, names)}")],
        )
    if not peak.converged:
        mend = "fix a parameter, or narrow the priors"
        if problem.config.method == "fit_and_debias":
            mend = "fit_and_debias creeps under wide errors, so use `method: likelihood`"
        return Verdict(
            "not_converged",
            [],
            [Notice(Code.NOT_CONVERGED, f"the search did not reach a maximum; {mend}")],
        )

    warnings = []
    if rival := distant_rival(posterior, problem.rough, peak, laplace):
        values = ", ".join(
            f"{name} = {value:.3g}"
            for name, value in zip(posterior.model.names, rival.theta, strict=False)
        )
        warnings.append(
            Notice(
                Code.RIVAL_MODEL,
                f"a very different model fits almost as well ({values}; ln L lower by "
                f"{peak.value - rival.value:.2f}), so the errors understate the uncertainty",
            )
        )
    skewed = [posterior.space.names[index] for index in weakly_fixed(posterior, laplace)]
    if skewed:
        warnings.append(
            Notice(
                Code.SKEWED_LIKELIHOOD,
                f"the data fix {' and '.join(skewed)} only weakly, so symmetric errors are a "
                "rough guide; quote the intervals. `mrpfit sample` weighs the long tails by "
                "their volume, and may call such a fit unconstrained",
            )
        )
    return Verdict("ok", [], warnings + sharpness_warnings(posterior, peak.theta))


def judge_epochs(problem: Problem, estimate: Estimate, verdict: Verdict) -> Verdict:
    """An evolving parameter is judged where the data are, and not at z = 0."""
    causes = loose_at_every_epoch(problem.posterior.model, estimate, problem.redshifts)
    if not causes:
        return verdict
    told = Notice(
        Code.UNCONSTRAINED,
        f"unconstrained: {'; '.join(causes.values())}. Lower `model.evolution`, or fix a parameter",
    )
    return Verdict(
        "unconstrained",
        list(dict.fromkeys([*verdict.unconstrained, *causes])),
        [*verdict.warnings, told],
    )


def judge_chain(
    posterior: Posterior, samples: Floats, diagnostics: Diagnostics, steps: int, more: int
) -> Verdict:
    """As `judge_peak`, for (n, P) samples. `more` is the further steps that are needed."""
    causes, medians = {}, np.median(samples, axis=0)
    for index in np.flatnonzero(posterior.space.free).tolist():
        parameter = posterior.space.parameters[index]
        values, name, prior = samples[:, index], parameter.name, parameter.prior
        if values.std() > parameter.loosest_error(medians[index]):
            causes[name] = f"{name} = {medians[index]:.4g} has an error of {values.std():.2g}"
        for bound in (prior.low, prior.high) if prior.default_bounds else ():
            if leans_on(values, bound):
                causes[name] = f"{name} leans on the default bound of its prior, {bound:g}"

    warnings = sharpness_warnings(posterior, medians)
    if not diagnostics.converged:
        r_hat, time = diagnostics.r_hat.max(), diagnostics.autocorrelation_time.max()
        evidence = (
            f"R-hat is {r_hat:.3f}, and the kept chain is {diagnostics.steps / time:.0f} "
            f"autocorrelation times long (limits: {MAX_R_HAT}, {MIN_AUTOCORRELATION_TIMES})"
            if np.isfinite(r_hat + time)
            else "the chain is too short, or a walker too still, to judge"
        )
        warnings.append(
            Notice(
                Code.NOT_CONVERGED,
                f"not converged: {evidence}. It needs about {more} more steps: run it again with "
                f"--set sampler.steps={steps + more}",
            )
        )
    if causes:
        warnings.append(
            Notice(
                Code.UNCONSTRAINED,
                f"unconstrained: {'; '.join(causes.values())}. {remedy(posterior, list(causes))}",
            )
        )
        return Verdict("unconstrained", list(causes), warnings)
    return Verdict("ok" if diagnostics.converged else "not_converged", [], warnings)


def differing_verdicts(posterior: Posterior, laplace: Laplace, verdict: Verdict) -> list[Notice]:
    """Say why a chain cannot be trusted, where `fit` would accept the same data."""
    skewed = verdict.unconstrained or weakly_fixed(posterior, laplace)
    if verdict.status == "ok" or not skewed or loose_parameters(posterior, laplace):
        return []
    return [
        Notice(
            Code.SKEWED_LIKELIHOOD,
            "`mrpfit fit` accepts these data, because the likelihood has a peak. But its tails are "
            "long, and a chain weighs them by their volume, so its result depends on the priors' "
            "bounds; quote the profile intervals of `fit`, or choose the priors",
        )
    ]


def sharpness_warnings(posterior: Posterior, theta: Floats) -> list[Notice]:
    cut_off = posterior.model.hints.cut_off
    if cut_off is None or posterior.space.named(theta)[cut_off[1]] <= MAX_RESOLVED_BETA:
        return []
    return [
        Notice(
            Code.SHARP_CUT_OFF,
            f"{cut_off[1]} is above {MAX_RESOLVED_BETA:g}, where the likelihood loses accuracy",
        )
    ]


def remedy(posterior: Posterior, names: list[str]) -> str:
    """What would help, for these unconstrained parameters."""
    free = list(compress(posterior.space.names, posterior.space.free))
    cut_off = [each.name for each in posterior.space.parameters if np.isfinite(each.loose)]
    if posterior.model.evolution:
        return "Lower `model.evolution`, fix a parameter, or add data over a wider range"
    if posterior.model.breaks:
        return "Use fewer or wider bins in `model.edges`"
    if not set(names) & set(cut_off):
        return f"Widen the prior on {' and '.join(names)}, or add data over a wider range of mass"
    if any(name.startswith("mass_offset") for name in names):
        return "One data set alone cannot fix its `mass_offset`: give that a normal prior"
    if posterior.model.name != MRP_MODEL.name:
        return "Use a form with fewer parameters, fix one, or add data over a wider range of mass"
    example = "beta=0.75" if "beta" in free else f"{cut_off[0]}=VALUE"
    return (
        "The data do not show the shape of the cut-off well enough: add a larger volume or a wider "
        f"mass range, or fix a parameter or give it a prior (--set model.fixed.{example})"
    )


def _cause(posterior: Posterior, laplace: Laplace, loose: Looseness) -> str:
    name, value = posterior.space.names[loose.index], laplace.theta[loose.index]
    if loose.cause == "flat":
        return f"the likelihood has no maximum in {name}"
    if loose.cause == "large_error":
        return f"{name} = {value:.4g} has an error of {laplace.errors[loose.index]:.2g}"
    return f"{name} is on the {loose.cause.replace('_', ' ')} of its prior, {value:g}"
