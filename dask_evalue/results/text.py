"""A result as text."""

import textwrap

from dask_evalue.results import report
from dask_evalue.results.record import Record
from dask_evalue.results.report import number

_WIDTH = 92


class Text(str):
    """Shows as itself at a prompt or in a notebook, not as a quoted string."""

    def __repr__(self) -> str:
        return str.__str__(self)


def summarise(result: Record) -> Text:
    facts = report.facts(result)
    margin = max(len(name) for name, _ in facts)
    lines = [report.title(result), "", *(f"{name:<{margin}}  {fact}" for name, fact in facts), ""]

    table, hidden = report.ranked(result)
    columns = report.columns(result)
    rows = [(" ", "term", *(heading for heading, _ in columns.values()), "")] + [
        (
            "*" if row["selected"] else " ",
            str(term),
            *(number(row[name], pattern) for name, (_, pattern) in columns.items()),
            report.remark(row),
        )
        for term, row in table.iterrows()
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for cells in rows:
        parts = zip(cells, f"<<{'>' * len(columns)}<", widths, strict=True)
        lines.append("  ".join(f"{cell:{side}{width}}" for cell, side, width in parts).rstrip())
    lines += [f"   ... and {hidden:,} more in .table"] * bool(hidden) + [""]
    for note in report.footnotes(result) + [f"Warning: {text}" for text in result.warnings]:
        lines += textwrap.wrap(note, _WIDTH, break_on_hyphens=False)
    return Text("\n".join(map(_printable, lines)))


def _printable(line: str) -> str:
    """A name must not be able to move a terminal's cursor."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
