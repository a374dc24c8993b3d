"""What `smhm` prints: the stellar mass–halo mass relation (Murray et al. 2018, §6).

M is the mass of a halo and M* that of its stars. At low mass, M*/M tends to K M^p.
"""

from mrpfit.outputs.text.layout import (
    Summary,
    aligned,
    closing_line,
    decimals,
    is_per_h,
    number,
    validity_lines,
)

_MOST_ROWS = 20  # a relation at more masses than this is thinned,
_THINNED_ROWS = 8  # to about this many
_DECIMALS = 4  # of log masses


def smhm_table(summary: Summary) -> str:
    """Return all that is printed for the summary of `smhm`."""
    relation = summary["relation"]
    n_masses = len(relation["log_halo_mass"])
    step = 1 if n_masses <= _MOST_ROWS else round(n_masses / _THINNED_ROWS)
    lines = [*_column_lines(relation, step), ""]
    # This table has the halo mass at each stellar mass that the user asked for.
    if summary["inverse_relation"]:
        lines += [*_column_lines(summary["inverse_relation"], step=1), ""]
    lines += _feature_lines(summary)
    lines.append(_stellar_unit_line(summary))
    if summary["fits"]:
        lines += ["", *_fit_lines(summary)]
    return "\n".join([*lines, "", *validity_lines(summary), closing_line(summary)])


def _column_lines(columns: Summary, step: int) -> list[str]:
    """Return the table of these columns of numbers under their names, with one row in `step`."""
    value_rows = list(zip(*columns.values(), strict=True))
    rows = [[decimals(value, _DECIMALS) for value in values] for values in value_rows[::step]]
    return aligned([list(columns), *rows])


def _feature_lines(summary: Summary) -> list[str]:
    """Return a line for each of the peak of M*/M, the low-mass limit and the scatter, if any."""
    lines = []
    if peak := summary["peak"]:
        lines.append(f"peak: M*/M = {peak['ratio']:.4f} at log M = {peak['log_halo_mass']:.2f}")
    if limit := summary["low_mass_limit"]:
        lines.append(f"low-mass limit: p = {limit['p']:.4f}, log K = {limit['log_k']:.4f}")
    if scatter := summary["scatter"]:
        low, high = scatter["reproduced_log_stellar_mass"]
        lines.append(
            f"medians under {scatter['sigma']:g} dex of scatter; the galaxies are reproduced to "
            f"2% from log M* = {decimals(low, 2)} to {decimals(high, 2)}"
        )
    return lines


def _stellar_unit_line(summary: Summary) -> str:
    """Return the line that gives the unit of the stellar masses, and how they scale with h.

    A measured stellar mass in Msun goes as 1/h², so its number in Msun/h goes as 1/h.
    """
    scaling = "1/h" if is_per_h(summary) else "1/h^2"
    return (
        f"stellar masses are in {summary['stellar_mass_unit']} at h = {summary['units']['h']:g}; "
        f"for another h these numbers scale as {scaling}"
    )


def _fit_lines(summary: Summary) -> list[str]:
    """Return the rms and the parameters of each closed form that was fitted to log10 M*/M."""
    low, high = summary["fit_range"]
    lines = [f"fits from log M = {number(low)} to {number(high)}, with their rms in dex:"]
    for name, fit in summary["fits"].items():
        values = ", ".join(f"{key} {value:.4g}" for key, value in fit["parameters"].items())
        lines.append(f"{name:<9} {fit['rms']:.3f}  {values}")
    return lines
