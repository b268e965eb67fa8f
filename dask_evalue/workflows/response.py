"""Match a family to the response, the formula and the options."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from dask_evalue.design.binding import Binding
from dask_evalue.design.formula_design import FormulaDesign
from dask_evalue.design.protocol import Design
from dask_evalue.errors import listing, warn
from dask_evalue.formula.survival import survival
from dask_evalue.io.labels import plain
from dask_evalue.io.stored import unwrap
from dask_evalue.io.table import Table
from dask_evalue.models.categorical import Categorical
from dask_evalue.models.families import find_model
from dask_evalue.models.mixed.laplace import takes_random_terms
from dask_evalue.models.protocol import Model
from dask_evalue.models.stacked import Likelihood
from dask_evalue.options import Options

_NO_ORDER = (
    "An ordinal response needs an order, but {!r} is text with none. Give numbers or an ordered "
    "Categorical, or write C(y, levels=[...]) in a formula."
)


def bind_family(binding: Binding, table: Table, options: Options) -> Binding:
    family, formula = find_model(options.family), binding.formula
    if formula.random and not takes_random_terms(family):
        raise ValueError(
            "Random terms need family='gaussian', 'binomial', 'poisson', 'negative_binomial' or "
            f"'gamma', but it is {family.name}. Remove them, and pass groups= to resample whole "
            "groups instead."
        )
    response, is_cox = formula.response, family.name == "cox"
    if is_cox != (response.function == "Surv") or (formula.strata and not is_cox):
        raise ValueError(
            f"family='cox' goes with Surv(time, event) ~ and any strata(), but the family is "
            f"{family.name} and the response {response.text!r}. Change one of them."
        )
    if not isinstance(family, Categorical):
        return binding
    variable = binding.variables[response.variables[0]]
    declared = table.columns[variable.column].levels or "levels=" in response.text.replace(" ", "")
    if family.ordered and variable.is_text and not declared:
        raise ValueError(_NO_ORDER.format(response.text))
    return replace(binding, categorical=tuple(dict.fromkeys([*binding.categorical, response])))


def family_of(design: Design, options: Options, note: Callable[[str], None]) -> Model:
    family, layout = find_model(options.family), design.layout
    levels = layout.levels
    if isinstance(design, FormulaDesign):
        binding = design.builder.binding
        levels = design.builder.encoder.levels.get(binding.formula.response)
        order = binding.variables[binding.formula.response.variables[0]].order or ()
        if levels and isinstance(family, Categorical) and binding.formula.response.is_name:
            _note_empty([level for level in order if level not in levels], note)
    if isinstance(family, Likelihood) and not layout.intercept:
        raise ValueError(
            f"The {family.name} family sets its own intercepts, so none can be left out."
        )
    if isinstance(family, Categorical):
        return family.with_levels(levels or [])
    if levels is not None and (len(levels) > 2 or not family.name.startswith("binomial")):
        raise ValueError(
            f"The response must be numbers, or two labels with family='binomial', but "
            f"{layout.response!r} has the labels {listing(levels)}. For more, use "
            "family='multinomial' or 'ordinal'."
        )
    return family


def _note_empty(levels: list[Any], note: Callable[[str], None]) -> None:
    if levels:
        note(f"No row has the category {listing(levels)}, so it is left out of the model.")


def response_arrays(
    y: Any, options: Options, levels: list[Any] | None = None
) -> tuple[Mapping[str, Any], list[Any] | None]:
    """y as numbers, with any strata; and its levels, which are found unless they are given."""
    family = find_model(options.family)
    if family.name == "cox":
        return _survival_arrays(unwrap(y, "y")), None
    if not isinstance(family, Categorical):
        return {"y": y}, None
    values = unwrap(y, "y")
    if levels is None:
        found = np.unique(values).compute() if dask.is_dask_collection(values) else values  # type: ignore[attr-defined]
        labels = pd.Categorical(found if isinstance(found, pd.Categorical) else np.asarray(found))
        is_text = labels.categories.dtype.kind not in "biuf"
        if family.ordered and is_text and not isinstance(values, pd.Categorical):
            raise ValueError(_NO_ORDER.format("y"))
        levels = labels.remove_unused_categories().categories.tolist()
        _note_empty([level for level in labels.categories if level not in levels], warn)
        levels = list(map(plain, levels))
    if dask.is_dask_collection(values):
        return {"y": values.map_blocks(_codes, levels, dtype=float)}, levels
    codes = _codes(values, levels)
    return {
        "y": pd.Series(codes, y.index, name=y.name) if isinstance(y, pd.Series) else codes
    }, levels


def _codes(values: Any, levels: list[Any]) -> Any:
    values = np.asarray(values)
    codes = pd.Index(levels, dtype=object).get_indexer(values.astype(object))
    if len(unseen := values[(codes < 0) & ~pd.isna(values)]):
        raise ValueError(
            f"Every level of y must have been seen in the fit, but {unseen[0]!r} was not."
        )
    return np.where(codes < 0, np.nan, codes)


def _survival_arrays(y: Any) -> dict[str, Any]:
    if y.shape[1:] not in ((2,), (3,)):
        raise ValueError(
            "For family='cox', y must have a column of times, one of events and any one of strata, "
            f"but its shape is {y.shape}."
        )
    lazy = dask.is_dask_collection(y)
    times = (
        y[:, 0].map_blocks(survival, y[:, 1], dtype=float) if lazy else survival(y[:, 0], y[:, 1])
    )
    return {"y": times} | ({"strata": y[:, 2]} if y.shape[1] == 3 else {})
