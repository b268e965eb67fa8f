"""The steps that every workflow takes before it fits anything."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dask_evalue import settings
from dask_evalue.design.binding import Binding, bind
from dask_evalue.design.encoder import Encoder, Grouping
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.protocol import Design, Layout
from dask_evalue.design.series.extending import extend, stored_columns
from dask_evalue.errors import listing, warn
from dask_evalue.execution.checkpoint import Checkpoint
from dask_evalue.execution.runner import Runner
from dask_evalue.formula.history import Window
from dask_evalue.formula.parsing import parse_terms, term_name
from dask_evalue.io.attached import attach
from dask_evalue.io.axes import find_axes
from dask_evalue.io.digest import digest
from dask_evalue.io.sources import open_table
from dask_evalue.io.table import Partitions, Table
from dask_evalue.models.families import find_model
from dask_evalue.models.mixed.model import Structure
from dask_evalue.options import Options
from dask_evalue.procedure.problem import Problem
from dask_evalue.workflows.response import bind_family, family_of


def array_column(role: str) -> str:
    """The column that an array passed as an option becomes."""
    return f"{role}="


class Notes:
    """Warns once of each thing, and remembers it for the result.

    With `opening`, messages whose first so many characters agree are the same thing.
    """

    def __init__(self, opening: int | None = None) -> None:
        self.said: list[str] = []
        self.opening = opening

    def __call__(self, message: str) -> None:
        if message[: self.opening] not in (said[: self.opening] for said in self.said):
            self.said.append(message)
            warn(message)


def open_and_bind(
    formula: str,
    data: Any,
    options: Options,
    runner: Runner,
    lazy: bool = False,
    window: Window | None = None,
    **reading: Sequence[str],
) -> tuple[Table, Binding]:
    """With `lazy`, an archive's annual cycles are left to be learnt when they are needed."""
    if not isinstance(formula, str) and isinstance(data, str) and "~" in data:
        raise TypeError(f"The formula, {data!r}, must come before the data. Swap the two.")
    columns = {role: array_column(role) for role in options.arrays}
    roles, axes = (
        {role: columns.get(role, name) for role, name in given.items()}
        for given in (options.roles, options.axes)
    )
    arrays = {columns[role]: array for role, array in options.arrays.items()}
    table = open_table(data, options.na_values, options.match)
    if options.match and "match" not in getattr(getattr(table, "dataset", None), "encoding", ()):
        raise ValueError(
            f"match={options.match!r} needs a list with an archive of stations and one of a grid, "
            "each with its latitude and longitude, but the data are not that. Leave it out."
        )
    table = attach(table, arrays, runner.scan)
    apart = reading.get("not_in_dot", ())
    series = partial(extend, declared=axes, by=apart, scan=runner.scan)
    table, binding = bind(
        formula, table, options.na_values, roles, subset=options.subset, extend=series, **reading
    )
    binding = bind_family(binding, table, options)
    source, stored = stored_columns(table, binding.columns)
    binding = binding.along(find_axes(source, stored, axes, options.na_values, apart))
    if hasattr(table, "learning"):
        table = table.learning(window, None if lazy else runner.compute)
    return table, replace(binding, window=window)


def data_identity(data: Any, table: Table, partitions: Partitions, runner: Runner) -> str:
    """Files are known by their names, sizes and times. Anything else is read."""
    if table.stamp is None:
        return digest(partitions, runner.scan)
    dialect = {k: v for k, v in getattr(data, "__dict__", {}).items() if k != "path"}
    return f"{table.stamp} {dialect if type(data).__name__ == 'CSV' else ''}"


def open_checkpoint(options: Options, runner: Runner, **identity: Any) -> Checkpoint:
    assert options.checkpoint is not None
    described = options.record() | {
        "family": [find_model(options.family).name, _own_settings(options.family)],
        "depth": [options.record()["depth"], _own_settings(options.depth)],
        "evalue settings": settings.current(),
    }
    return Checkpoint(options.checkpoint, described | identity, runner.width)


def _own_settings(thing: Any) -> list[str]:
    """What tells two norms, losses or functions of one name apart."""
    numbers = [f"{k}={v}" for k, v in getattr(thing, "__dict__", {}).items() if _simple(v)]
    code = getattr(thing, "__code__", None)
    return numbers + (
        [code.co_code.hex(), *map(str, filter(_simple, code.co_consts))] if code else []
    )


def _simple(value: Any) -> bool:
    return isinstance(value, int | float | str)


def pose(design: Design, options: Options, note: Callable[[str], None]) -> Problem:
    layout, family, structures = design.layout, family_of(design, options, note), []
    if isinstance(design, FormulaDesign):
        structures = [_structure(design.builder.encoder, own) for own in design.builder.groupings]
    if options.select_random and not structures:
        raise ValueError(
            "select_random=True needs random terms, such as (1 | g), but there are none."
        )
    settings.enforce("resamples", options.n_resamples, "n_resamples", "Use fewer: 1,000 is ample")
    if not layout.terms:
        raise ValueError("There must be at least one term to select among, but there are none.")
    sets = {name.replace(" ", ""): terms for name, terms in layout.sets.items()}
    kept = [term for name in options.keep for term in sets.get(str(name).replace(" ", ""), [name])]
    forced = {_find_term(name, layout) for name in kept}
    forced = forced.union(*(layout.parents[term] for term in forced))
    return Problem(layout, options, family, structures, frozenset(forced), note, settings.limits())


def _structure(encoder: Encoder, grouping: Grouping) -> Structure:
    columns = [
        (index, label, effect.name if effect.factors else "1")
        for index, block in enumerate(grouping.blocks)
        for effect in block
        for label in encoder.column_names(effect)
    ]
    return Structure(grouping.name, *zip(*columns, strict=True))


def _find_term(name: str | int, layout: Layout) -> int:
    """By its name, however it is spaced or its factors are ordered, or by its position."""
    terms = list(layout.terms)
    if str(name) in terms:
        return terms.index(str(name))
    if isinstance(name, str):
        try:
            spellings = [sorted(term_name(term).split(":")) for term in parse_terms(name)]
        except ValueError:
            spellings = []
        matches = [i for i, term in enumerate(terms) if [sorted(term.split(":"))] == spellings]
        if matches:
            return matches[0]
    elif hasattr(name, "__index__") and 0 <= name < len(terms):
        return int(name)
    raise ValueError(f"keep must name terms of the model, {listing(terms)}, but it has {name!r}.")
