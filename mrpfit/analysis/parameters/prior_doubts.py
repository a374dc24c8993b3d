"""The warnings that `model.prior_from` gives before any fit.

In each function, `earlier` is the mass function of the result that `model.prior_from` names. Its
`origin` is what that result says of the fit and its data.
"""

from collections.abc import Sequence

import numpy as np

from mrpfit.engine.models.model import SAME_CONE_REDSHIFT, SAME_REDSHIFT, Model, distinct_redshifts
from mrpfit.errors import listing
from mrpfit.functions.mass_function import MassFunction
from mrpfit.notices import Code, Notice
from mrpfit.stored.origin import as_theory_spells


def unknown_data_warning(earlier: MassFunction) -> Notice:
    """Return the warning that the result does not say where all its data lay."""
    message = (
        f"{earlier.origin.name} was itself fitted with `model.prior_from`, by a release that did "
        "not record those data, so it is only a rough prior; fit it again"
    )
    return Notice(Code.ROUGH_ERRORS, message)


def rough_centre_warning(earlier: MassFunction) -> Notice:
    """Return the warning that a chain's medians and spread must stand in for its best fit."""
    message = (
        f"{earlier.origin.name} gives the spread of a chain, and not the curvature at its best "
        "fit, so it is only a rough prior; give `model.prior_from` a summary of `fit`"
    )
    return Notice(Code.ROUGH_ERRORS, message)


def prior_redshift_warnings(
    earlier: MassFunction, model: Model, redshifts: Sequence[float]
) -> list[Notice]:
    """Return a warning if a redshift must be assumed, or if the two fits' redshifts differ.

    They may differ freely if either fit's model evolves.
    `model` is that of the new fit, and `redshifts` are any that the new data state.
    """
    name = earlier.origin.name
    if earlier.model.evolution:
        if redshifts or model.evolution:
            return []
        message = (
            f"{name} evolves, and the data state no redshift, so it is taken at z = 0; give `z`"
        )
        return [Notice(Code.ASSUMED_REDSHIFT, message)]
    if model.evolution:
        if earlier.z is not None:
            return []
        message = f"{name} states no redshift, so it is taken at z = 0; fit it again with its `z`"
        return [Notice(Code.ASSUMED_REDSHIFT, message)]
    return _mixed_redshift_warnings(earlier, redshifts)


def _mixed_redshift_warnings(earlier: MassFunction, redshifts: Sequence[float]) -> list[Notice]:
    """Return a warning if the earlier data lie at other redshifts, where nothing evolves."""
    if earlier.z is None or not redshifts:
        return []
    origin = earlier.origin
    # `earlier` does not evolve. So if its fit did, it has since been taken at the one redshift `z`.
    earlier_redshifts = [earlier.z] if origin.evolves else origin.redshifts
    # A light cone has depth, and its mean redshift is only roughly that of its objects.
    margin = SAME_CONE_REDSHIFT if origin.has_depth else SAME_REDSHIFT
    if all(min(redshifts) - margin <= z <= max(redshifts) + margin for z in earlier_redshifts):
        return []
    listed = listing(f"{z:.3g}" for z in distinct_redshifts(earlier_redshifts))
    message = (
        f"{origin.name}, which `model.prior_from` names, is at z = {listed} and the data at z = "
        f"{np.mean(redshifts):.3g}, which no one mass function describes; set `model.evolution`"
    )
    return [Notice(Code.MIXED_REDSHIFTS, message)]


def definition_warnings(earlier: MassFunction, definitions: Sequence[str]) -> list[Notice]:
    """Return a warning if any of the new data's mass `definitions` is not the earlier fit's."""
    earlier_definition = earlier.mass_definition
    # A finder's m200c is compared as 200c.
    others = {as_theory_spells(definition) for definition in definitions} - {earlier_definition}
    if earlier_definition is None or not others:
        return []
    message = (
        f"{earlier.origin.name}, which `model.prior_from` names, has {earlier_definition} masses "
        f"and the data have {min(others)}, which no one mass function describes"
    )
    return [Notice(Code.MIXED_MASS_DEFINITIONS, message)]
