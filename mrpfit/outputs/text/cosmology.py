"""What `params-from-cosmo` prints: a row of the MRP's parameters for each cosmology.

They come from the formulae of Table 3 in Murray et al. 2018, or from a fit to a theoretical mass
function. A fit also shows the rms and the largest size of its residuals, and the rms of Table 3's.
A residual is ln(MRP / theory), and is printed as a percentage, so that 0.02 is 2.0%.
"""

from mrpfit.outputs.text.layout import Summary, aligned, closing_line, decimals

_COSMOLOGY_KEYS = ("z", "omega_m", "sigma_8")
_TABLE3_DECIMALS = 6  # of the parameters from the formulae
_FITTED_DECIMALS = 4  # and of those from a fit


def cosmo_table(summary: Summary) -> str:
    """Return all that is printed for the summary of `params-from-cosmo`."""
    # The summary of a single cosmology is its one result.
    results = summary.get("results", [summary])
    first = results[0]
    is_fitted = summary["method"] == "theory"

    headings = [*_COSMOLOGY_KEYS, "mass", *first["parameters"], *first["derived"], "valid log M"]
    if is_fitted:
        headings += ["rms", "largest", "Table 3 rms"]
    rows = [headings, *(_row(result, is_fitted=is_fitted) for result in results)]

    title = f"The MRP fitted to {first['model']}" if is_fitted else "The MRP of Table 3"
    hint = "for other masses, use --method theory with `theory.log_mass_range`"
    return "\n".join([title, "", *aligned(rows), "", hint, closing_line(summary)])


def _row(result: Summary, *, is_fitted: bool) -> list[str]:
    """Return the cells of one cosmology."""
    cells = [f"{result[key]:g}" for key in _COSMOLOGY_KEYS]
    cells.append(result["mass_definition"])

    n_decimals = _FITTED_DECIMALS if is_fitted else _TABLE3_DECIMALS
    for entry in (result["parameters"] | result["derived"]).values():
        cells.append(decimals(entry["value"], n_decimals))

    if result["valid_log_mass"]:
        low, high = result["valid_log_mass"]
        cells.append(f"{low:.2f}-{high:.2f}")
    else:
        cells.append("-")

    if is_fitted:
        table3_rms = result["table3"].get("rms") if result["table3"] else None
        cells += [_percent(size) for size in (result["rms"], result["max_residual"], table3_rms)]
    return cells


def _percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{fraction:.1%}"
