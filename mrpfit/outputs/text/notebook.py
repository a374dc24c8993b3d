"""What a result shows of itself in a notebook's cell, or at Python's prompt."""

from html import escape

from mrpfit.outputs.text.fit import quality_lines
from mrpfit.outputs.text.layout import Summary, closing_line
from mrpfit.outputs.text.parameters import parameter_rows


def short_repr(summary: Summary) -> str:
    """Return one line with the command, its status, and its numbers of haloes and warnings."""
    parts = [f"status {summary['status']}"]
    if summary.get("n_halos"):
        parts.append(f"{summary['n_halos']:,} haloes")
    n_warnings = len(summary["warnings"])
    if n_warnings == 1:
        parts.append("1 warning")
    elif n_warnings > 1:
        parts.append(f"{n_warnings} warnings")
    return f"<result of mrpfit {summary['command']}: {', '.join(parts)}>"


def result_html(summary: Summary, table: str) -> str:
    """Return a fit's table of parameters, or another command's printed table; and any warnings."""
    is_fit = summary["command"] in ("fit", "sample")
    body = _fit_html(summary) if is_fit else f"<pre>{escape(table)}</pre>"
    # These classes keep MathJax from evaluating a dollar sign in a user's text.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}{_warnings_html(summary)}</div>'


def _fit_html(summary: Summary) -> str:
    """Return the table of parameters, and a paragraph on the form and how well it fits."""
    headings, *rows = parameter_rows(summary)
    head = _row_html("th", headings)
    body = "".join(_row_html("td", row) for row in rows)
    lines = [f"form: {summary['model']['form']}", *quality_lines(summary), closing_line(summary)]
    paragraph = "<br>".join(escape(line) for line in lines)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{paragraph}</p>"


def _warnings_html(summary: Summary) -> str:
    """Return the warnings as a list, or nothing if there are none."""
    items = "".join(
        f"<li><code>{code}</code> {escape(message)}</li>"
        for code, message in zip(summary["warning_codes"], summary["warnings"], strict=True)
    )
    return f"<ul>{items}</ul>" if items else ""


def _row_html(cell_tag: str, cells: list[str]) -> str:
    content = "".join(f"<{cell_tag}>{escape(cell)}</{cell_tag}>" for cell in cells)
    return f"<tr>{content}</tr>"
