"""The de-biased masses of groups, against a case that has a closed form."""

import numpy as np
import pytest

from mrpfit.engine.inference.group_debias import debiased_groups
from mrpfit.engine.observation.richness import GroupSurvey, Members, PowerLawRichness


@pytest.mark.parametrize("mass_step", [0.0, 0.3])
def test_under_a_power_law_a_mass_moves_by_the_slope_times_its_whole_variance(mass_step):
    sigma = 0.2
    slope = -2.5
    observed = 13.8
    survey = GroupSurvey(
        cone=None,
        law=PowerLawRichness(parameters=()),
        members=Members(min_members=3, intercept=sigma, slope=0, floor=0.01),
        z=0.1,
        thin=True,
        mass_step=mass_step,
    )
    # With no power of mass in the richness law, the members say nothing of the mass.
    richness_law = np.array([np.log(8), 0, 0])
    group = np.array([[observed], [0.1], [6]])

    means, spreads = debiased_groups(survey, lambda m: slope * m, richness_law, group)

    variance = sigma**2 + mass_step**2 / 12
    assert means[0] == pytest.approx(observed + slope * variance, abs=1e-6)
    assert spreads[0] == pytest.approx(np.sqrt(variance), abs=1e-6)
