"""What `fit`, `sample` and `digest` print."""

from collections.abc import Callable
from itertools import pairwise, zip_longest
from pathlib import Path

from mrpfit.outputs.text.layout import Summary, aligned, closing_line, decimals, number

# Errors up and down are shown apart once they differ by this share.
VISIBLY = 0.15


def parameter_rows(summary: Summary) -> list[list[str]]:
    """Return the cells of the table of parameters, after a row of headings."""
    entries = summary["parameters"] | summary.get("derived", {})
    intervals = ["interval_68", "interval_95"] if summary["command"] == "sample" else []
    resampled, tolerant = summary["resampling"], summary["tolerant_fit"]
    rows = [
        ["parameter", "value", "error", *(f"{key[-2:]}% interval" for key in intervals), *resampled]
    ]
    if tolerant:
        rows[0] += ["tolerant", "error"]
    for name, entry in entries.items():
        error, fixed = entry["error"], entry.get("fixed")
        ranges = [" to ".join(number(end, error) for end in entry[key]) for key in intervals]
        told = [number(error, error) if intervals else _profile_error(entry), *ranges]
        others = [None if fixed else each["errors"].get(name) for each in resampled.values()]
        told += ["" if other is None else number(other, error) for other in others]
        if tolerant:
            other = (tolerant["parameters"] | tolerant["derived"])[name]
            told += [number(other[key], other["error"]) for key in ("value", "error")]
        if "upper_limit" in entry:
            told = [_zero_bin_note(entry)] + [""] * (len(told) - 1)
        if fixed:
            told = [fixed_note(summary, name)] + [""] * (len(told) - 1)
        rows.append([name, number(entry["value"], error), *told])
    if edges := summary["model"].get("edges"):
        spans = ["log M", *(f"{low:g} to {high:g}" for low, high in pairwise(edges))]
        # A mass offset of 0 has a row, and no bin.
        rows = [[row[0], span, *row[1:]] for row, span in zip_longest(rows, spans, fillvalue="")]
        counts = [entry.get("n_halos") for entry in entries.values()]
        if any(counts):
            cells = ["haloes", *("" if count is None else f"{count:,}" for count in counts)]
            rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return rows


def parameter_lines(summary: Summary) -> list[str]:
    forms = summary.get("reparameterisations", {}).values()
    return aligned(parameter_rows(summary)) + [
        form["message"] for form in forms if not form["exists"]
    ]


def _zero_bin_note(entry: Summary) -> str:
    """Return the words for a stepwise bin that was fitted as zero, which need not be empty."""
    if entry["upper_limit"] is None:
        return "undetermined"
    limit = f"< {number(entry['upper_limit'], 0.1)}"
    return f"{limit} (empty)" if entry["n_halos"] == 0 else limit


def fixed_note(summary: Summary, name: str) -> str:
    """Return the words for a fixed parameter, which may still change with redshift."""
    values = {
        epoch["parameters"].get(name, {}).get("value") for epoch in summary.get("at_redshift", ())
    }
    if values - {None, summary["parameters"][name]["value"]}:
        return "fixed at z = 0"
    return "fixed"


def epoch_lines(summary: Summary) -> list[str]:
    if not (epochs := summary.get("at_redshift")):
        return []
    rows = [["z", *epochs[0]["parameters"]]]
    for epoch in epochs:
        entries = epoch["parameters"].values()
        rows.append(
            [
                f"{epoch['z']:.4g}",
                *(
                    f"{number(e['value'], e['error'])} +- {number(e['error'], e['error'])}"
                    for e in entries
                ),
            ]
        )
    lines = aligned(rows)
    if summary["curves"] or not all("light_cone" in entry for entry in summary["catalogs"]):
        lines.append(
            "redshifts are fitted as independent, which snapshots of one simulation are not"
        )
    return [*lines, ""]


def _profile_error(entry: Summary) -> str:
    """The symmetric error, unless the 68% interval is visibly lopsided or has an open end."""
    value, error = entry["value"], entry["error"]
    if "interval_68" not in entry or error == 0 or value is None:
        return number(error, error)
    low, high = entry["interval_68"]
    if low is None and high is None:
        return "no limit"
    if low is None or high is None:
        end = high if low is None else low
        return f"{'<' if low is None else '>'} {number(end, abs(end - value))} (68%)"
    up, down = high - value, value - low
    if error and max(abs(up - down), abs(up - error), abs(down - error)) < VISIBLY * error:
        return number(error, error)
    digits = min(up, down) or max(up, down)
    return f"+{number(up, digits)} -{number(down, digits)}"


def quality_lines(summary: Summary) -> list[str]:
    quality, lines = summary["goodness_of_fit"], []
    if quality["p_value"] is not None:
        lines.append(
            f"chi2 = {quality['chi2']:.1f} for {quality['dof']} degrees of freedom "
            f"(p = {quality['p_value']:.2g})"
        )
    if quality["rms_residual"] is not None:
        lines.append(
            f"residuals {quality['rms_residual']:.1%} rms, and {quality['max_residual']:.1%} at "
            f"most, at log M = {quality['max_residual_log_mass']:.2f}"
        )
    if (tolerance := summary["model"]["tolerance"]) is not None:
        lines.append(f"the form is trusted to {tolerance:.2%}")
    if tolerant := summary["tolerant_fit"]:
        advice = "quote neither until the cause of the residuals is found"
        if tolerant["recommended"]:
            advice = "quote it if the data are complete (--tolerance auto makes it the result)"
        lines.append(f"the tolerant fit trusts the form to {tolerant['tolerance']:.2%}: {advice}")
    if "jackknife" in summary["resampling"]:
        lines.append(
            "jackknife errors are for a part of a larger volume; for a whole periodic box they are "
            "up to about 3 times too large"
        )
    return lines


def diagnostic_line(diagnostics: Summary) -> str:
    def worst(key: str, choose: Callable[[list[float]], float], digits: int) -> str:
        values = list(diagnostics[key].values())
        return "unknown" if None in values else f"{choose(values):.{digits}f}"

    return (
        f"{diagnostics['walkers']} walkers, {diagnostics['steps']} steps ({diagnostics['burn']} "
        f"burn-in), acceptance {diagnostics['acceptance']:.2f}\n"
        f"R-hat {worst('r_hat', max, 3)}, "
        f"autocorrelation time {worst('autocorrelation_time', max, 1)}, "
        f"effective samples {worst('effective_samples', min, 0)}"
    )


def stated_values(entry: Summary) -> list[str]:
    """The box, redshift and cosmology that the file states."""
    named = {
        "box_size": "box",
        "redshift": "z",
        "h": "h",
        "omega_m": "omega_m",
        "particle_mass": "particle mass",
    }
    return [f"{name} {entry[key]:.6g}" for key, name in named.items() if entry[key] is not None]


def _name(entry: Summary) -> str:
    """The path, after any label of the user's own."""
    own = not entry["label"].startswith(Path(entry["path"]).name)
    return f"{entry['label']} ({entry['path']})" if own else entry["path"]


def catalog_lines(entry: Summary) -> list[str]:
    low, high = (number(entry[key]) for key in ("log_mmin", "log_mmax"))
    limits = {
        (True, True): f"{low} <= log M <= {high}",
        (True, False): f"log M >= {low}",
        (False, True): f"log M <= {high}",
        (False, False): "no mass limits",
    }[low != "-", high != "-"]
    lines = [
        f"{_name(entry)}: {entry['n_halos']:,} haloes, {limits}, volume {number(entry['volume'])}"
    ]
    if entry["format"] not in ("arrays", "mrpfit") and stated_values(entry)[1:]:
        source = f"{entry['format']} {entry['mass']} in {entry['mass_unit']}"
        lines.append(f"  {', '.join([source, *stated_values(entry)])}")
    observed = (
        [f"mean mass error {error:.3g} dex"] if (error := entry.get("mean_mass_error")) else []
    )
    if trend := entry.get("mass_error_trend"):
        observed.append(_error_trend(trend))
    if step := entry.get("mass_step"):
        observed.append(f"masses rounded to {step:g} dex, and fitted as bins")
    if selection := entry.get("selection"):
        assumed = " (assumed)" if selection["acts_on_assumed"] else ""
        observed.append(
            f"{selection['type']} selection on {selection['acts_on'].replace('_', ' ')}{assumed}"
        )
    if variance := entry.get("cosmic_variance"):
        ends = dict.fromkeys(f"{extreme(variance['sigma']):.2g}" for extreme in (min, max))
        shape = f" in a {entry['variance_geometry']}" if entry.get("variance_geometry") else ""
        observed.append(f"cosmic variance {' to '.join(ends)}{shape}")
    if survey := entry["survey"]:
        depth = f" to magnitude {survey['mag_limit']:g}" if survey["mag_limit"] else ""
        observed.append(
            f"groups of {survey['min_members']} or more{depth} in {survey['area']:.5g} square "
            "degrees"
        )
    if cone := entry.get("light_cone"):
        near, far = cone["distance_range"]
        lines.append(
            f"  light cone of {cone['area']:g} square degrees from {near:.4g} to {far:.4g}, with a "
            f"{entry['radial_density']['kind']} density"
        )
    if observed:
        lines.append(f"  {', '.join(observed)}")
    if richness := entry.get("richness"):
        values = (
            f"{name} {number(each['value'], each['error'])}"
            + (f" +- {number(each['error'], each['error'])}" if each["error"] else "")
            for name, each in richness["parameters"].items()
        )
        lines.append(f"  richness: {', '.join(values)}")
    return lines + _left_out(entry["rows_left_out"], entry["halos_left_out"])


def _left_out(rows: Summary, halos: Summary) -> list[str]:
    causes = [
        f"{count:,} {cause}" + ("" if halos[cause] == count else f" ({halos[cause]:,} haloes)")
        for cause, count in rows.items()
        if count
    ]
    return [f"  rows left out: {', '.join(causes)}"] if causes else []


def curve_lines(entry: Summary) -> list[str]:
    limits = f"{number(entry['log_mmin'])} <= log M <= {number(entry['log_mmax'])}"
    held = f"{entry['n_points']:,} points"
    if entry["kind"] == "counts":
        held = f"{entry['n_halos']:,} haloes in {entry['n_points']:,} bins"
    elif entry["n_limits"]:
        held += f" (limits: {entry['n_limits']})"
    return [
        f"{_name(entry)}: {held}, {limits}",
        f"  residuals {entry['rms']:.2%} rms, {entry['max_residual']:.2%} at most",
        *_left_out(entry["rows_left_out"], entry["rows_left_out"]),
    ]


def fit_table(summary: Summary) -> str:
    lines = [line for entry in summary["catalogs"] for line in catalog_lines(entry)]
    lines += [line for entry in summary["curves"] for line in curve_lines(entry)]
    lines += ["", *parameter_lines(summary), "", *epoch_lines(summary)]
    if "diagnostics" in summary:
        lines.append(diagnostic_line(summary["diagnostics"]))
    lines += quality_lines(summary)
    figures = summary["model_comparison"]
    lines.append(
        f"AIC {decimals(figures['aic'], 1)}, BIC {decimals(figures['bic'], 1)}, "
        f"ln evidence {decimals(figures['log_evidence'], 1)}"
    )
    return "\n".join([*lines, closing_line(summary)])


def _error_trend(trend: Summary) -> str:
    """Return how the errors depend on mass, flux or distance."""
    follows = trend.get("follows", "mass")
    per_dex = f"{trend['slope']:+.1%}"
    if trend["slope_error"]:
        per_dex += f" +- {trend['slope_error']:.1%}"
    if follows == "mass":
        kind = "a formula of mass" if trend["kind"] == "formula" else "a fitted trend"
        return f"{kind} of {per_dex} a dex"

    slopes = []
    if follows != "distance":
        slopes.append(f"{trend['slope']:+.2f} a dex")
    if follows != "flux":
        slopes.append(f"{trend['distance_slope']:+.2f} an e-fold of distance")
    kind = "a formula of" if trend["kind"] == "formula" else "a fitted trend with"
    told = f"{kind} {follows} (ln sigma changes by {' and '.join(slopes)})"
    if "faint_sigma" in trend:
        told += f", reaching {trend['faint_sigma']:.2g} dex below the limit"
    return told
