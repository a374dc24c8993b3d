"""The lines that `fit`, `sample` and `digest` print about each data set.

An *entry* is one data set's dict in the summary's list of `catalogs` or of `curves`. The summary
is described in docs/outputs.md. Numbers are printed in the units in which it holds them.
"""

from pathlib import Path

from mrpfit.outputs.text.layout import Summary, number, plus_or_minus

# The keys of what a halo finder's file may state, and the words for them.
_STATED_WORDS = {
    "box_size": "box",
    "redshift": "z",
    "h": "h",
    "omega_m": "omega_m",
    "particle_mass": "particle mass",
}


def catalog_lines(entry: Summary) -> list[str]:
    """Return a catalogue's name and size, and below that how it was read and observed."""
    heading = (
        f"{_name(entry)}: {entry['n_halos']:,} haloes, {_mass_limits(entry)}, "
        f"volume {number(entry['volume'])}"
    )
    details = [
        _file_facts(entry),
        _light_cone(entry),
        ", ".join(_observation_phrases(entry)),
        _richness_law(entry),
        _rows_left_out(entry["rows_left_out"], entry["halos_left_out"]),
    ]
    return [heading, *_indented(details)]


def curve_lines(entry: Summary) -> list[str]:
    """Return the name and size of a table of densities or counts, and below that its residuals.

    Those are ln(model / data), and are printed as percentages.
    """
    if entry["kind"] == "counts":
        size = f"{entry['n_halos']:,} haloes in {entry['n_points']:,} bins"
    elif entry["n_limits"]:
        # This many of the points are only upper or lower limits.
        size = f"{entry['n_points']:,} points (limits: {entry['n_limits']})"
    else:
        size = f"{entry['n_points']:,} points"
    limits = f"{number(entry['log_mmin'])} <= log M <= {number(entry['log_mmax'])}"
    details = [
        f"residuals {entry['rms']:.2%} rms, {entry['max_residual']:.2%} at most",
        # A table does not count the haloes in those rows, so only the rows are printed.
        _rows_left_out(entry["rows_left_out"], n_halos=entry["rows_left_out"]),
    ]
    return [f"{_name(entry)}: {size}, {limits}", *_indented(details)]


def stated_values(entry: Summary) -> list[str]:
    """Return a phrase, such as `box 400`, for each fact of the simulation that is known."""
    return [
        f"{words} {entry[key]:.6g}"
        for key, words in _STATED_WORDS.items()
        if entry[key] is not None
    ]


def _indented(details: list[str]) -> list[str]:
    """Return an indented line for each of these texts that is not empty."""
    return [f"  {detail}" for detail in details if detail]


def _name(entry: Summary) -> str:
    """Return the path, after any label that the user has given."""
    has_default_label = entry["label"].startswith(Path(entry["path"]).name)
    return entry["path"] if has_default_label else f"{entry['label']} ({entry['path']})"


def _mass_limits(entry: Summary) -> str:
    """Return a catalogue's limits on log10 mass, as an inequality."""
    low = entry["log_mmin"]
    high = entry["log_mmax"]
    if low is None and high is None:
        return "no mass limits"
    if low is None:
        return f"log M <= {number(high)}"
    if high is None:
        return f"log M >= {number(low)}"
    return f"{number(low)} <= log M <= {number(high)}"


def _file_facts(entry: Summary) -> str:
    """Return a file's format, the mass that was read, and what is known of its simulation.

    The text is empty for arrays in memory and for mrpfit's own catalogues. It is also empty unless
    at least two facts are known, so a plain table with only a box size gets no such line.
    """
    if entry["format"] in ("arrays", "mrpfit"):
        return ""
    facts = stated_values(entry)
    if len(facts) <= 1:
        return ""
    return ", ".join([f"{entry['format']} {entry['mass']} in {entry['mass_unit']}", *facts])


def _light_cone(entry: Summary) -> str:
    """Return the area and the distances of a light cone; for any other catalogue, nothing."""
    cone = entry.get("light_cone")
    if not cone:
        return ""
    near, far = cone["distance_range"]
    return (
        f"light cone of {cone['area']:g} square degrees from {near:.4g} to {far:.4g}, with a "
        f"{entry['radial_density']['kind']} density"
    )


def _observation_phrases(entry: Summary) -> list[str]:
    """Return a phrase for each effect that sets the catalogue apart from the true mass function."""
    phrases = []
    if mean_error := entry.get("mean_mass_error"):
        phrases.append(f"mean mass error {mean_error:.3g} dex")
    if trend := entry.get("mass_error_trend"):
        phrases.append(_error_trend(trend))
    if step := entry.get("mass_step"):
        phrases.append(f"masses rounded to {step:g} dex, and fitted as bins")
    if selection := entry.get("selection"):
        phrases.append(_selection(selection))
    if variance := entry.get("cosmic_variance"):
        phrases.append(_cosmic_variance(variance["sigma"], entry.get("variance_geometry")))
    if survey := entry["survey"]:
        phrases.append(_group_survey(survey))
    return phrases


def _error_trend(trend: Summary) -> str:
    """Return how the mass errors σ depend on mass, flux or distance.

    `slope` is d ln σ / d log10 M at a fixed distance r. `distance_slope` is d ln σ / d ln r at a
    fixed flux, or at a fixed mass if the errors follow that.
    """
    follows = trend.get("follows", "mass")
    if follows == "mass":
        return _trend_with_mass(trend)

    slopes = []
    if follows != "distance":
        slopes.append(f"{trend['slope']:+.2f} a dex")
    if follows != "flux":
        slopes.append(f"{trend['distance_slope']:+.2f} an e-fold of distance")
    change = " and ".join(slopes)
    if trend["kind"] == "formula":
        phrase = f"a formula of {follows} (ln sigma changes by {change})"
    else:
        phrase = f"a fitted trend with {follows} (ln sigma changes by {change})"
    # This is the fitted error, in dex, of objects far below the catalogue's limit in flux or mass.
    if "faint_sigma" in trend:
        phrase += f", reaching {trend['faint_sigma']:.2g} dex below the limit"
    return phrase


def _trend_with_mass(trend: Summary) -> str:
    """Return the slope d ln σ / d log10 M, as a percentage, of errors that follow mass alone."""
    slope = f"{trend['slope']:+.1%}"
    if trend["slope_error"]:
        slope += f" +- {trend['slope_error']:.1%}"
    if trend["kind"] == "formula":
        return f"a formula of mass of {slope} a dex"
    return f"a fitted trend of {slope} a dex"


def _selection(selection: Summary) -> str:
    """Return the type of the selection function, and whether it acts on true or observed mass."""
    acts_on = selection["acts_on"].replace("_", " ")
    if selection["acts_on_assumed"]:
        return f"{selection['type']} selection on {acts_on} (assumed)"
    return f"{selection['type']} selection on {acts_on}"


def _cosmic_variance(sigmas: list[float], geometry: str | None) -> str:
    """Return the range of the spread of ln counts over the mass bins, and any shape assumed."""
    least = f"{min(sigmas):.2g}"
    greatest = f"{max(sigmas):.2g}"
    spread = least if least == greatest else f"{least} to {greatest}"
    if geometry:
        return f"cosmic variance {spread} in a {geometry}"
    return f"cosmic variance {spread}"


def _group_survey(survey: Summary) -> str:
    """Return the least number of members, any limiting magnitude, and the area of a survey."""
    if survey["mag_limit"]:
        return (
            f"groups of {survey['min_members']} or more to magnitude {survey['mag_limit']:g} in "
            f"{survey['area']:.5g} square degrees"
        )
    return f"groups of {survey['min_members']} or more in {survey['area']:.5g} square degrees"


def _richness_law(entry: Summary) -> str:
    """Return the fitted or given power law of the groups' mean number of members, if any."""
    richness = entry.get("richness")
    if not richness:
        return ""
    phrases = []
    for name, parameter in richness["parameters"].items():
        if parameter["error"]:
            phrases.append(f"{name} {plus_or_minus(parameter['value'], parameter['error'])}")
        else:
            phrases.append(f"{name} {number(parameter['value'])}")
    return f"richness: {', '.join(phrases)}"


def _rows_left_out(n_rows: Summary, n_halos: Summary) -> str:
    """Return how many rows were left out for each cause, or nothing if none were.

    Both counts are by cause. They differ where one row stands for several haloes.
    """
    phrases = []
    for cause, count in n_rows.items():
        if not count:
            continue
        if n_halos[cause] == count:
            phrases.append(f"{count:,} {cause}")
        else:
            phrases.append(f"{count:,} {cause} ({n_halos[cause]:,} haloes)")
    return f"rows left out: {', '.join(phrases)}" if phrases else ""
