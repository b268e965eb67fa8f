"""A result in a notebook. Colours follow the page's own, so any theme can read it."""

from html import escape

import numpy as np
import pandas as pd

from dask_evalue.results import report
from dask_evalue.results.record import Record
from dask_evalue.results.report import number

_STYLE = """
.dask-evalue { font-size: 13px; line-height: 1.45; overflow-x: auto; }
.dask-evalue .title { font-family: monospace; font-weight: bold; margin-bottom: .5em; }
.dask-evalue dl { display: grid; grid-template-columns: max-content auto; gap: 0 1.2em; margin: 0; }
.dask-evalue dl dt, .dask-evalue dl dd { margin: 0; padding: 0; float: none; width: auto; }
.dask-evalue dl dt, .dask-evalue .note, .dask-evalue .out { opacity: .75; font-weight: normal; }
.dask-evalue table { border-collapse: collapse; margin: .8em 0; color: inherit; font: inherit; }
.dask-evalue table tr { background: none !important; }
.dask-evalue table th, .dask-evalue table td { padding: .15em .7em; text-align: right; }
.dask-evalue table { table-layout: auto; white-space: nowrap; }
.dask-evalue table thead th { border-bottom: 1px solid #8888; }
.dask-evalue table .left { text-align: left; }
.dask-evalue table td:last-child { white-space: normal; }
.dask-evalue .in td:first-child { font-weight: bold; }
.dask-evalue .track { position: relative; width: 12em; height: .9em; }
.dask-evalue .bar { height: 100%; background: #8888; }
.dask-evalue .in .bar { background: #2a8bd6; }
.dask-evalue .mark { position: absolute; top: -.3em; bottom: -.3em; border-left: 1px solid; }
.dask-evalue .warning { border-left: 3px solid #d98a00; padding-left: .6em; margin-top: .4em; }
"""
_HEADER = '<th class="left">term</th><th class="left">e-value ÷ reference</th>'


def render(result: Record) -> str:
    table, hidden = report.ranked(result)
    longest = max(1.1, table["ratio"].replace(np.inf, np.nan).max() if len(table) else 0)
    facts = "".join(f"<dt>{k}</dt><dd>{escape(v)}</dd>" for k, v in report.facts(result))
    columns = report.columns(result)
    header = _HEADER + "".join(f"<th>{heading}</th>" for heading, _ in columns.values())
    rows = "".join(_row(str(term), row, longest, columns) for term, row in table.iterrows())
    notes = [f"... and {hidden:,} more in .table"] * bool(hidden) + report.footnotes(result)
    # The "ignore" classes keep MathJax from reading dollar signs in names as mathematics.
    return (
        f'<div class="dask-evalue tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
        f'<div class="title">{escape(report.title(result))}</div><dl>{facts}</dl>'
        f"<table><thead><tr>{header}<th></th></tr></thead><tbody>{rows}</tbody></table>"
        + "".join(f'<div class="note">{escape(note)}</div>' for note in notes)
        + "".join(f'<div class="warning">{escape(text)}</div>' for text in result.warnings)
        + "</div>"
    )


def _row(term: str, row: pd.Series, longest: float, columns: dict[str, tuple[str, str]]) -> str:
    bar = ""
    if 0 <= row["ratio"] < np.inf:
        bar = (
            f'<div class="track"><div class="bar" style="width:{row["ratio"] / longest:.1%};'
            f'min-width:2px"></div><div class="mark" style="left:{1 / longest:.1%}"></div></div>'
        )
    numbers = "".join(f"<td>{number(row[name], form)}</td>" for name, (_, form) in columns.items())
    return (
        f'<tr class="{"in" if row["selected"] else "out"}">'
        f'<td class="left">{"✓ " * row["selected"]}{escape(term)}</td><td>{bar}</td>{numbers}'
        f'<td class="left">{escape(report.remark(row))}</td></tr>'
    )
