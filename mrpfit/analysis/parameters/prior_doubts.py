"""The warnings that `model.prior_from` gives before any fit."""

from collections.abc import Sequence

import numpy as np

from mrpfit.engine.models.model import SAME_CONE_REDSHIFT, SAME_REDSHIFT, Model, distinct_redshifts
from mrpfit.errors import listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.summary_file import as_theory_spells


def unknown_data_warning(function: MassFunction) -> Notice:
    message = (
        f"{function.origin.name} was itself fitted with `model.prior_from`, by a release that did "
        "not record those data, so it is only a rough prior; fit it again"
    )
    return Notice(Code.ROUGH_ERRORS, message)


def rough_centre_warning(function: MassFunction) -> Notice:
    message = (
        f"{function.origin.name} gives the spread of a chain, and not the curvature at its best "
        "fit, so it is only a rough prior; give `model.prior_from` a summary of `fit`"
    )
    return Notice(Code.ROUGH_ERRORS, message)


def prior_redshift_warnings(
    function: MassFunction, model: Model, redshifts: Sequence[float]
) -> list[Notice]:
    """Return a warning if a redshift must be assumed, or one function is to serve at two."""
    name = function.origin.name
    if function.model.evolution:
        if redshifts or model.evolution:
            return []
        message = (
            f"{name} evolves, and the data state no redshift, so it is taken at z = 0; give `z`"
        )
        return [Notice(Code.ASSUMED_REDSHIFT, message)]
    if function.z is None:
        if not model.evolution:
            return []
        message = f"{name} states no redshift, so it is taken at z = 0; fit it again with its `z`"
        return [Notice(Code.ASSUMED_REDSHIFT, message)]
    if model.evolution or not redshifts:
        return []
    allowed = SAME_CONE_REDSHIFT if function.origin.has_depth else SAME_REDSHIFT
    theirs = [function.z] if function.origin.evolves else function.origin.redshifts
    if all(min(redshifts) - allowed <= z <= max(redshifts) + allowed for z in theirs):
        return []
    listed = listing(f"{z:.3g}" for z in distinct_redshifts(theirs))
    message = (
        f"{name}, which `model.prior_from` names, is at z = {listed} and the data at z = "
        f"{np.mean(redshifts):.3g}, which no one mass function describes; set `model.evolution`"
    )
    return [Notice(Code.MIXED_REDSHIFTS, message)]


def definition_warnings(function: MassFunction, definitions: Sequence[str]) -> list[Notice]:
    theirs = function.mass_definition
    ours = {as_theory_spells(definition) for definition in definitions} - {theirs}
    if theirs is None or not ours:
        return []
    message = (
        f"{function.origin.name}, which `model.prior_from` names, has {theirs} masses and the "
        f"data have {min(ours)}, which no one mass function describes"
    )
    return [Notice(Code.MIXED_MASS_DEFINITIONS, message)]
