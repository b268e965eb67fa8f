"""From the first pass to the full model, by way of screening if the columns are too many."""

from dataclasses import replace
from functools import partial

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.design.protocol import Layout
from dask_evalue.errors import Limits, TooFewRowsError
from dask_evalue.models.moments import Moments
from dask_evalue.options import Options
from dask_evalue.procedure import one_pass
from dask_evalue.procedure.dependence import first_sums
from dask_evalue.procedure.folds import Folds
from dask_evalue.procedure.passes import Passes, Subsets
from dask_evalue.procedure.problem import AxisSums, FullFit, Problem, fit_full
from dask_evalue.procedure.random_terms import select_random
from dask_evalue.procedure.screening import screen
from dask_evalue.resampling.blb import BLB
from dask_evalue.selection import thresholds

FirstPass = tuple[tuple[Moments, AxisSums] | None, Subsets | None]

_HARMLESS_WIDTH = 500  # a Gram matrix this small may be formed before the rows are counted


def check_width(layout: Layout, options: Options, limits: Limits) -> None:
    if options.screen is None:
        limits.enforce(
            "columns", len(layout.columns), "Columns of the full model", "Leave screen='auto'"
        )


def screen_and_fit(problem: Problem, rows: Passes) -> tuple[FullFit, str | None, Subsets | None]:
    """The full fit, the screening that led to it, and any subsets gathered on the way."""
    options = problem.options
    columns = np.arange(len(problem.layout.columns))
    check_width(problem.layout, options, problem.limits)
    roomy = rows.lengths is not None and sum(rows.lengths) >= 10 * len(columns)
    if options.screen in ("auto", None) and len(columns) <= (
        problem.limits["columns"]
        if roomy or not options.screen
        else min(_HARMLESS_WIDTH, problem.limits["columns"])
    ):
        sums, subsets = _first_pass(problem, rows, len(columns))
        n_rows = sums[0].count if sums else 0
    else:
        sums, subsets, n_rows = None, None, rows.total("count", len) or 0
    if not n_rows:
        raise TooFewRowsError("A fit needs rows, but this part of the data has none.")

    method = _screening_method(problem, n_rows)
    if method:
        searched = rows
        if options.rate:  # a test must not see the rows that chose its terms
            searched, rows = _halves(problem, rows)
            n_rows = searched.total("count", len) or 0
            _check_rows_to_screen(n_rows, "in the half that it may see when a rate is set")
        columns = screen(problem, searched, rows.ranges(), n_rows, method)
        rows, sums = rows.columns(columns), None
    problem.limits.enforce(
        "columns", len(columns), "Columns of the full model", "Force fewer terms in"
    )
    full, subsets = fit_columns(problem, rows, columns, (sums, subsets) if sums else None)
    if options.select_random:
        moments = sums[0] if sums else rows.total("moments", Moments.of)
        chosen = select_random(full, partial(fit_full, columns=columns, moments=moments))
        full, subsets = replace(chosen, axes=full.axes), None
    return full, method, subsets


def fit_columns(
    problem: Problem, rows: Passes, columns: Array, first_pass: FirstPass | None = None
) -> tuple[FullFit, Subsets | None]:
    """`rows` has only `columns` of the design."""
    sums, subsets = first_pass or _first_pass(problem, rows, len(columns))
    if sums is None:
        raise TooFewRowsError("A fit needs rows, but this part of the data has none.")
    return replace(fit_full(problem, rows, columns, sums[0], subsets), axes=sums[1]), subsets


def _first_pass(problem: Problem, rows: Passes, width: int) -> FirstPass:
    """Subsets of rows can be drawn at once. Subsets of groups must wait for the groups' count."""
    options, share = problem.options, one_pass.station_share(problem, rows, width)
    sums = partial(first_sums, share)
    if isinstance(options.bootstrap, BLB) and options.groups is None and not problem.structures:
        size = width + problem.layout.intercept
        sampler = options.bootstrap.sampler(max(rows.count(), 1), size, options.random_state)
        return rows.gather("moments", sampler, sums)
    if own := one_pass.sampler(problem, rows, width):
        return rows.gather("moments", own, sums)
    return rows.total("moments", sums), None


def _screening_method(problem: Problem, n_rows: int) -> str | None:
    asked, width = problem.options.screen, len(problem.layout.columns)
    crowded = width > thresholds.CROWDED * n_rows and n_rows >= thresholds.FEWEST_ROWS_TO_SCREEN
    if asked is None or (asked == "auto" and not crowded and width <= problem.limits["columns"]):
        return None
    _check_rows_to_screen(n_rows, "to work on")
    if asked != "auto":
        return asked
    return ("sirs" if problem.structures else "sis") if problem.options.paper else "isis"


def _check_rows_to_screen(n_rows: int, where: str) -> None:
    if n_rows < thresholds.FEWEST_ROWS_TO_SCREEN:
        raise TooFewRowsError(
            f"Screening needs at least {thresholds.FEWEST_ROWS_TO_SCREEN} complete rows {where}, "
            f"but there are {n_rows}. Use fewer terms or more rows."
        )


def _halves(problem: Problem, rows: Passes) -> tuple[Passes, Passes]:
    options, factor = problem.options, None
    if problem.structures and options.groups is None:
        sizes = [len(rows.summary.labels[structure.name].keys) for structure in problem.structures]
        factor = int(np.argmin(sizes))
    settings = 2, options.random_state, factor
    folds = Folds.along_axes(rows, *settings) if options.follows_axes else Folds(*settings)
    return folds.split(rows, 1)
