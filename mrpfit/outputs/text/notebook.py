"""What a result shows of itself in a notebook's cell."""

from html import escape

from mrpfit.outputs.text.fit import parameter_rows, quality_lines
from mrpfit.outputs.text.layout import Summary, closing_line


def short_repr(summary: Summary) -> str:
    """Return one line with the command, its status and its number of warnings."""
    n_warnings = len(summary["warnings"])
    parts = [f"status {summary['status']}"]
    if summary.get("n_halos"):
        parts.append(f"{summary['n_halos']:,} haloes")
    if n_warnings:
        parts.append(f"{n_warnings} warning{'s' if n_warnings > 1 else ''}")
    return f"<result of mrpfit {summary['command']}: {', '.join(parts)}>"


def result_html(summary: Summary, table: str) -> str:
    """Return a fit's table of parameters, or another command's printed table; and any warnings."""
    if summary["command"] in ("fit", "sample"):
        heading, *rows = parameter_rows(summary)
        body = "".join(_row("td", row) for row in rows)
        lines = [
            f"form: {summary['model']['form']}",
            *quality_lines(summary),
            closing_line(summary),
        ]
        html = f"<table><thead>{_row('th', heading)}</thead><tbody>{body}</tbody></table>"
        html += f"<p>{'<br>'.join(map(escape, lines))}</p>"
    else:
        html = f"<pre>{escape(table)}</pre>"
    pairs = zip(summary["warning_codes"], summary["warnings"], strict=True)
    items = "".join(f"<li><code>{code}</code> {escape(message)}</li>" for code, message in pairs)
    # These classes keep MathJax from evaluating a dollar sign in a user's text.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}{html}{f'<ul>{items}</ul>' if items else ''}</div>"


def _row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
