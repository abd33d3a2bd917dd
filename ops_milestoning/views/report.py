"""One self-contained HTML page. It has no scripts, and escapes all text."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

from ..hints import FilePath
from . import text
from .digits import ranged
from .export import SIGNATURE, check_replaceable
from .plain import Overview, Rows, Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c2430 }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem }
img { max-width: 100% } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .9rem .2rem 0; text-align: left; vertical-align: top;
         border-bottom: 1px solid #dde2e8 }
.finding { border-left: 4px solid #9aa7b5; padding: .3rem .8rem; background: #f4f6f8 }
.warning { border-color: #d9730d; background: #fff4e6 }
"""
_PICTURED = "The cells, the flux network, the free energy, passages and the estimate against cost"
_LIMITS = (
    "Ranges are 95 % intervals of the sampling noise. They leave out the estimator's own bias, "
    "the force field, the time step, and whatever was never sampled."
)


def _table(rows: Sequence[Sequence[str]], has_header: bool = True) -> str:
    lines = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for index, row in enumerate(rows)
        for tag in ["th" if has_header and index == 0 else "td"]
    ]
    return f"<div class='wide'><table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table></div>"


def _findings(result: Overview, warnings: bool) -> str:
    kind, word = ("finding warning", "Warning") if warnings else ("finding", "Note")
    return "".join(
        f"<p class='{kind}'><b>{word}: {escape(finding.topic)}.</b> {escape(finding.text)}<br>"
        f"<i>What to do:</i> {escape(finding.advice)}</p>"
        for finding in result.diagnostics
        if finding.is_warning == warnings
    )


def _milestones(table: Rows) -> str:
    rows = [["milestone", *text.TABLE_COLUMNS.values()]]
    for label, row in table.items():
        rows.append(
            [label, *(ranged(row[n], row.get(f"{n}_interval")) for n in text.TABLE_COLUMNS)]
        )
    return _table(rows)


def _answer(result: Overview) -> str:
    rates = text.rate_table(result)
    return _table(text.facts(result), has_header=False) + _table(rates) * bool(rates)


def fragment(result: Overview, rows: Rows) -> str:
    """What a notebook shows."""
    return (
        f"{_answer(result)}{_findings(result, warnings=True)}"
        f"<details><summary>Milestones</summary>{_milestones(rows)}</details>"
    )


def write(
    path: FilePath,
    result: Overview,
    rows: Rows,
    figure: "Figure",
    pathways: list[tuple[list[str], Value]],
) -> None:
    path, image = check_replaceable(path), io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    picture = base64.b64encode(image.getvalue()).decode()
    routes = [[ranged(*share), " \u2192 ".join(route)] for route, share in pathways]
    sections = {
        "Plots": f"<img alt='{_PICTURED}' src='data:image/png;base64,{picture}'>",
        "Other figures": _table(further := text.further_facts(result), False) * bool(further),
        "Notes": _findings(result, warnings=False),
        "Iterations": _table(text.iteration_table(result)) * bool(result.iterations),
        "Dominant pathways": _table([["share", "route"], *routes]) * bool(routes),
        "Milestones": _milestones(rows),
    }
    body = "".join(f"<h2>{title}</h2>{part}" for title, part in sections.items() if part)
    path.write_text(
        "<!DOCTYPE html><html lang='en'><head><meta charset='utf-8'>"
        f"<meta name='generator' content='{SIGNATURE}'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        f"<title>Milestoning report</title><style>{_STYLE}</style></head><body>"
        f"<h1>Milestoning report</h1>{_answer(result)}"
        f"<p>{_LIMITS}</p>{_findings(result, warnings=True)}{body}</body></html>",
        encoding="utf-8",
    )
