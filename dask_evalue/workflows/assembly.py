"""From a resampled fit and its selection to the result that users see."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, lru_cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue._version import __version__
from dask_evalue.arrays import Array
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.protocol import Design, Layout
from dask_evalue.design.summary import DataSummary
from dask_evalue.io.axes import Axes
from dask_evalue.models.robust import Robust
from dask_evalue.procedure.analysis import Analysis
from dask_evalue.procedure.cautions import aliased_columns, cautions
from dask_evalue.procedure.choosing import Choice
from dask_evalue.procedure.goodness import log_likelihood
from dask_evalue.procedure.pipeline import ResampledFit
from dask_evalue.procedure.problem import FullFit
from dask_evalue.procedure.uncertainty import Errors
from dask_evalue.resampling.dependence.reach import Reach
from dask_evalue.results.candidates import Candidates
from dask_evalue.results.equations import FormulaModel
from dask_evalue.results.fit import Fit
from dask_evalue.results.prediction import ArrayModel, Predictor
from dask_evalue.results.result import Result
from dask_evalue.results.tested import Tested
from dask_evalue.selection.search import Selection
from dask_evalue.selection.stability import stability


def assemble(analysis: Analysis, choice: Choice, design: Design, summary: DataSummary) -> Result:
    found, selection = analysis.found, choice.selection
    full, layout, options = found.full, found.full.problem.layout, found.full.problem.options
    for caution in cautions(found, choice):
        full.problem.note(caution)
    whole = fit = _fit(full, analysis.errors, design, summary)
    if choice.estimate is not full.estimate:
        fit = _fit((choice.refitted or found).full, analysis.errors_of(choice), design, summary)
    table, names = _table(analysis, selection, fit), full.problem.naming.names(layout.columns)
    return Result(
        formula=None,
        response=layout.response,
        table=table,
        full=whole,
        fit=fit,
        tau=found.tau(selection),
        path=_path(found, choice) if choice.path else None,
        n_rows=summary.n_rows,
        n_dropped=summary.n_dropped,
        missing=dict(summary.missing),
        aliased=aliased_columns(full),
        family=full.model.name + " mixed model" * bool(full.problem.structures),
        depth=full.problem.rule.depth.name,
        bootstrap=found.scheme,
        units=found.units.name,
        n_units=found.units.count,
        screen=found.screened,
        tune=choice.tune,
        options=options.record(),
        versions=dict(_versions()),
        warnings=[],
        _candidates=Candidates(
            replace(selection.expansion),  # a copy without its caches
            full.problem.rule,
            [layout.terms[term] for term in full.free_terms],
            [
                names[place]
                for place in full.places(full.estimate)[
                    len(full.estimate.theta) - len(full.owners) :
                ]
            ],
            np.array([s.evalue / s.reference for s, _ in choice.path]) if choice.path else None,
        ),
        _predictor=_predictor(found, design, summary),
        selected_random=[
            term for structure in full.problem.structures for term in structure.written
        ],
        _tested=_tested(analysis, selection, design),
    )


def _tested(analysis: Analysis, selection: Selection, design: Design) -> Tested:
    full, tests, family = analysis.found.full, analysis.inference, analysis.family
    names = full.problem.layout.terms
    chosen = np.zeros(len(names), dtype=bool)
    chosen[analysis.found.selected_terms(selection)] = True
    selected = analysis.selected_sets(chosen)
    members = {name: [names[term] for term in terms] for name, terms in analysis.sets.items()}
    sets, order = (
        Tested.table(members, family.sets, selected, *analysis.best_of_sets),
        np.argsort(full.places(full.estimate)),
    )
    n_effective = full.least_by_term(analysis.found.n_effective).tolist()
    dependence = _dependence(analysis.found, design.axes, zip(names, n_effective, strict=True))
    if tests is None:
        return Tested(sets, dependence, None, None)
    return Tested(
        sets, dependence, tests.coefficient_covariance[order][:, order], tests.freedom[order]
    )


def _dependence(
    found: ResampledFit, axes: Axes, n_effective: Iterable[tuple[str, float]]
) -> dict[str, Any]:
    seen, time = found.dependence, axes.time
    dated = time is not None and time.kind == "date" and not time.part
    reach = seen.reach if seen else Reach()
    return {
        "found": bool(seen and seen.found),
        "allowed_for": found.widening is not None,
        "time": time and (time.part or time.column).removesuffix("="),
        "space": [v.column.removesuffix("=") for v in axes.place or axes.station] or None,
        "n_times": seen.n_times if seen else 0,
        "n_stations": seen.n_stations if seen else 0,
        "time_unit": time and ("days" if dated else "as given"),
        "memory": None if reach.memory is None else float(reach.memory * reach.step),
        "range_km": reach.range,
        "n_effective": {term: n for term, n in n_effective if not np.isnan(n)},
    }


def _table(analysis: Analysis, selection: Selection, fit: Fit) -> pd.DataFrame:
    found = analysis.found
    full, expansion = found.full, selection.expansion
    layout, free = full.problem.layout, np.array(full.free_terms, dtype=int)

    def by_term(values: Array, elsewhere: float = np.nan) -> Array:
        column = np.full(len(layout.terms), elsewhere)
        column[free] = values
        return column

    selected = np.zeros(len(layout.terms), dtype=bool)
    selected[found.selected_terms(selection)] = True
    status = np.full(len(layout.terms), "screened out", dtype=object)
    status[layout.owners[full.columns]] = "aliased"
    status[selected] = "forced"
    status[free] = "free"
    status[free[list(selection.passing - selection.terms)]] = "cycling"
    status[free[list(expansion.held(selection.terms))]] = "held"

    share, rivals = np.empty(0), [[] for _ in layout.terms]  # type: ignore[var-annotated]
    if len(free):
        stepwise = full.problem.options.search == "stepwise"
        stable = stability(expansion, selection.terms, selection.scale, stepwise)
        share = stable.share
        for first, second in stable.stand_ins:
            rivals[free[first]].append(layout.terms[free[second]])
            rivals[free[second]].append(layout.terms[free[first]])
    columns = {
        "evalue": by_term(selection.evalue),
        "reference": by_term(selection.reference),
        "selected": selected,
        "status": status.tolist(),
        "mc_error": by_term(selection.error),
        "tau": by_term(selection.tau),
        "stability": by_term(share),
        "stands_in_for": [", ".join(names) for names in rivals],
        **_of_terms(fit, layout),
        "pvalue": analysis.pvalues,
        "cut": by_term(selection.cut),
        "n_effective": full.least_by_term(found.n_effective),
    }
    return pd.DataFrame(columns, index=_index(tuple(layout.terms), "term").view(), copy=False)


def _of_terms(fit: Fit, layout: Layout) -> dict[str, Array]:
    """NaN for a term that is not in the fit, or that has several columns."""
    known = {name: place for place, name in enumerate(fit.coef.index.tolist())}
    places = np.full(len(layout.terms), -1)
    for column in np.flatnonzero(np.bincount(layout.owners)[layout.owners] == 1).tolist():
        places[layout.owners[column]] = known.get(layout.columns[column], -1)
    return {n: np.append(getattr(fit, n).to_numpy(), np.nan)[places] for n in ("coef", "stderr")}


def _path(found: ResampledFit, choice: Choice) -> pd.DataFrame:
    terms, rows = found.full.problem.layout.terms, []
    for selection, score in choice.path:
        selected = [terms[term] for term in found.selected_terms(selection)]
        rows.append(
            (found.tau(selection), score, len(selected), selected, selection is choice.selection)
        )
    columns = ["tau", "score", "n_selected", "selected", "chosen"]
    return pd.DataFrame(rows, columns=columns).set_index("tau")


def _fit(full: FullFit, errors: Errors, design: Design, summary: DataSummary) -> Fit:
    estimate, basis, places = errors.estimate, errors.estimate.basis, full.places(errors.estimate)
    names, order = full.problem.naming.names(design.layout.columns), np.argsort(places)
    index, covariance = (
        _index(tuple(names[i] for i in places[order])).view(),
        errors.covariance[order][:, order],
    )
    fit = Fit(
        coef=pd.Series(basis.coefficients(estimate.theta)[order], index, name="coef"),
        stderr=pd.Series(np.sqrt(np.maximum(covariance.diagonal(), 0)), index, name="stderr"),
        _cov=pd.DataFrame(covariance, index, index),
        _log_likelihood=float(log_likelihood(full, estimate)),
        cov_type=errors.name,
        converged=bool(estimate.converged),
        separated=bool(estimate.separated),
        n_iterations=estimate.n_iterations,
        scale=float(
            estimate.model.scale**2 if isinstance(estimate.model, Robust) else estimate.dispersion
        ),
        parameters=getattr(estimate.model, "parameters", {}),
    )
    if estimate.random is None:
        return fit
    assert isinstance(design, FormulaDesign)
    random, covariances, effects = estimate.random, {}, {}
    groupings = {grouping.name: grouping for grouping in design.builder.groupings}
    for i, structure in enumerate(full.problem.structures):
        grouping, labels = groupings[structure.name], list(structure.labels)
        matrix = estimate.dispersion * random.relative_factors[i] @ random.relative_factors[i].T
        seen = summary.labels[grouping.name]  # a half that was tested on may lack some
        levels = seen.index([f.text for f in grouping.group])[np.isin(seen.keys, random.keys[i])]
        covariances[grouping.name] = pd.DataFrame(matrix, labels, labels)
        modes = pd.DataFrame(random.modes[i], levels, labels)
        sortable = not levels.inferred_type.startswith("mixed") or levels.nlevels > 1
        effects[grouping.name] = modes.sort_index() if sortable else modes
    return replace(
        fit,
        random_cov=covariances,
        random_effects=effects,
        reml_criterion=float(random.reml_criterion),
        boundary=bool(random.boundary),
    )


def _predictor(found: ResampledFit, design: Design, summary: DataSummary) -> Predictor:
    options, link = found.full.problem.options, found.full.model.link
    needs_offset = options.offset is not None and not isinstance(options.offset, str)
    if not isinstance(design, FormulaDesign):
        return Predictor(ArrayModel(design.layout.columns, options.na_values), link, needs_offset)
    builder, variables = design.builder, dict(design.builder.encoder.variables)
    for name, calendar in summary.calendars:
        variables[name] = replace(variables[name], calendar=calendar)
    encoder = replace(builder.encoder, variables=variables)
    return Predictor(
        replace(FormulaModel.of(design, options.match), encoder=encoder), link, needs_offset
    )


@lru_cache(maxsize=16)
def _index(labels: tuple[str, ...], name: str | None = None) -> pd.Index:
    """pandas takes longer to make one than a small model takes to fit."""
    return pd.Index(labels, name=name)


@cache
def _versions() -> dict[str, str]:
    others = ("dask", "formulaic", "numpy", "pandas", "scipy", "statsmodels")
    return {"dask-evalue": __version__} | {name: metadata.version(name) for name in others}
