"""The printed tables of `params-from-cosmo` and `smhm`."""

from mrpfit.outputs.text.layout import (
    Summary,
    aligned,
    closing_line,
    decimals,
    number,
    validity_lines,
)


def cosmo_table(summary: Summary) -> str:
    results, theory = summary.get("results", [summary]), summary["method"] == "theory"
    first = results[0]
    rows = [["z", "omega_m", "sigma_8", "mass", *first["parameters"], *first["derived"]]]
    rows[0].append("valid log M")
    if theory:
        rows[0] += ["rms", "largest", "Table 3 rms"]
    for result in results:
        entries = (result["parameters"] | result["derived"]).values()
        row = [*(f"{result[key]:g}" for key in rows[0][:3]), result["mass_definition"]]
        row += [decimals(entry["value"], 4 if theory else 6) for entry in entries]
        row.append("-".join(f"{end:.2f}" for end in result["valid_log_mass"] or ()) or "-")
        if theory:
            sizes = result["rms"], result["max_residual"], (result["table3"] or {}).get("rms")
            row += ["-" if size is None else f"{size:.1%}" for size in sizes]
        rows.append(row)
    hint = "for other masses, use --method theory with `theory.log_mass_range`"
    source = f"The MRP fitted to {first['model']}" if theory else "The MRP of Table 3"
    return "\n".join([source, "", *aligned(rows), "", hint, closing_line(summary)])


def smhm_table(summary: Summary) -> str:
    relation = summary["relation"]
    count = len(relation["log_halo_mass"])
    shown = range(0, count, 1 if count <= 20 else round(count / 8))
    rows = [list(relation)]
    rows += [[decimals(column[index], 4) for column in relation.values()] for index in shown]
    lines = [*aligned(rows), ""]
    if inverse := summary["inverse_relation"]:
        pairs = zip(*inverse.values(), strict=True)
        lines += [
            *aligned([list(inverse), *([decimals(x, 4) for x in pair] for pair in pairs)]),
            "",
        ]
    if peak := summary["peak"]:
        lines.append(f"peak: M*/M = {peak['ratio']:.4f} at log M = {peak['log_halo_mass']:.2f}")
    if limit := summary["low_mass_limit"]:
        lines.append(f"low-mass limit: p = {limit['p']:.4f}, log K = {limit['log_k']:.4f}")
    if scatter := summary["scatter"]:
        low, high = (decimals(end, 2) for end in scatter["reproduced_log_stellar_mass"])
        lines.append(
            f"medians under {scatter['sigma']:g} dex of scatter; the galaxies are reproduced to "
            f"2% from log M* = {low} to {high}"
        )
    h, scaling = summary["units"]["h"], "1/h" if summary["units"]["system"] == "h" else "1/h^2"
    lines.append(
        f"stellar masses are in {summary['stellar_mass_unit']} at h = {h:g}; for another h these "
        f"numbers scale as {scaling}"
    )
    if fits := summary["fits"]:
        low, high = map(number, summary["fit_range"])
        lines += ["", f"fits from log M = {low} to {high}, with their rms in dex:"]
        for name, fit in fits.items():
            values = ", ".join(f"{key} {value:.4g}" for key, value in fit["parameters"].items())
            lines.append(f"{name:<9} {fit['rms']:.3f}  {values}")
    return "\n".join([*lines, "", *validity_lines(summary), closing_line(summary)])
