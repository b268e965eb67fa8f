"""Format 1: a result as a JSON document that points to named arrays.

Every name here is part of the format. A change to any of them is a new format, in a new file.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.arrays import Array
from dask_evalue.depth import DEPTHS, find_depth
from dask_evalue.design.encoder import Coded, Encoder, Grouping
from dask_evalue.formula.expressions import Expression
from dask_evalue.io.labels import plain
from dask_evalue.results.candidates import Candidates
from dask_evalue.results.equations import FormulaModel
from dask_evalue.results.fit import Fit
from dask_evalue.results.history_format import (
    decode_history,
    decode_variable,
    encode_history,
    encode_variable,
)
from dask_evalue.results.prediction import ArrayModel, Predictor
from dask_evalue.results.record import Record
from dask_evalue.selection.cloud import Rule
from dask_evalue.selection.expansion import Expansion

Document = dict[str, Any]
Arrays = dict[str, Array]

_RESULT = (
    *("formula", "response", "tau", "n_rows", "n_dropped", "missing", "aliased", "family"),
    *("depth", "bootstrap", "units", "n_units", "screen", "tune", "options", "versions"),
    "warnings",
)
_FIT = ("cov_type", "converged", "separated", "n_iterations", "boundary")
_CLOUD = ("root", "response", "deviations", "owners")
_PARTS = ("response", "weights", "subset")  # of a formula's design; each may be absent


def encode(result: Record, arrays: Arrays) -> Document:
    candidates, predictor = result._candidates, result._predictor
    arrays |= {f"cloud_{name}": getattr(candidates.expansion, name) for name in _CLOUD}
    arrays |= {} if candidates.path is None else {"cloud_path": candidates.path}
    return {name: getattr(result, name) for name in _RESULT} | {
        "table": _encode_frame(result.table, "table", arrays),
        "path": None if result.path is None else _encode_frame(result.path, "path", arrays),
        "full": _encode_fit(result.full, "full", arrays),
        "fit": _encode_fit(result.fit, "fit", arrays),
        "cloud": {
            "terms": list(candidates.terms),
            "columns": list(candidates.columns),
            "parents": [sorted(parents) for parents in candidates.expansion.parents],
        },
        "link": predictor.link,
        "needs_offset": predictor.needs_offset,
        "design": encode_design(predictor.model, arrays),
    }


def decode(document: Document, arrays: Arrays, depth: Callable[..., Any] | None) -> Record:
    cloud, options = document["cloud"], document["options"]
    if depth is not None and document["depth"] in DEPTHS:
        raise ValueError(f"depth= is for a depth of your own; this used {document['depth']!r}.")
    chosen = document["depth"] if document["depth"] in DEPTHS else depth
    rule = Rule(find_depth(chosen), options["drop"], options["random_state"]) if chosen else None
    parts: dict[str, Any] = {name: arrays[f"cloud_{name}"] for name in _CLOUD}
    expansion = Expansion(**parts, parents=list(map(frozenset, cloud["parents"])))
    design = decode_design(document["design"], arrays)
    return Record(
        **{name: document[name] for name in _RESULT},
        table=_decode_frame(document["table"], arrays),
        path=document["path"] and _decode_frame(document["path"], arrays),
        full=_decode_fit(document["full"], arrays),
        fit=_decode_fit(document["fit"], arrays),
        _candidates=Candidates(
            expansion, rule, cloud["terms"], cloud["columns"], arrays.get("cloud_path")
        ),
        _predictor=Predictor(design, document["link"], document["needs_offset"]),
        selected_random=[
            _written(g, b) for g in getattr(design, "groupings", ()) for b in g.blocks
        ],
    )


def _written(grouping: Grouping, block: tuple[Coded, ...]) -> str:
    effects = [effect.name if effect.factors else "1" for effect in block]
    return f"({' + '.join(['0'] * ('1' not in effects) + effects)} | {grouping.name})"


def _encode_values(values: Any, name: str, arrays: Arrays) -> Any:
    """The name of an array for numbers, and a list for anything else."""
    if values.dtype.kind in "biuf":
        arrays[name] = values.to_numpy()
        return name
    return [value if isinstance(value, list) else plain(value) for value in values]


def _decode_values(stored: Any, arrays: Arrays) -> Any:
    return arrays[stored] if isinstance(stored, str) else stored


def _encode_frame(frame: pd.DataFrame, name: str, arrays: Arrays) -> Document:
    return {
        "index": [
            [label, _encode_values(frame.index.get_level_values(i), f"{name}_index{i}", arrays)]
            for i, label in enumerate(frame.index.names)
        ],
        "columns": [
            [label, _encode_values(frame[label], f"{name}_column{i}", arrays)]
            for i, label in enumerate(frame)
        ],
    }


def _decode_frame(stored: Document, arrays: Arrays) -> pd.DataFrame:
    levels = [pd.Index(_decode_values(v, arrays), name=label) for label, v in stored["index"]]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame({label: _decode_values(v, arrays) for label, v in stored["columns"]}, index)


def _encode_fit(fit: Fit, name: str, arrays: Arrays) -> Document:
    estimates = pd.DataFrame({"coef": fit.coef, "stderr": fit.stderr})
    arrays[f"{name}_scale"] = np.array([fit.scale])  # it may be NaN, which JSON lacks
    random = [
        {
            "factor": factor,
            "cov": _encode_frame(covariance, f"{name}_cov{i}", arrays),
            "effects": _encode_frame(
                (fit.random_effects or {})[factor], f"{name}_modes{i}", arrays
            ),
        }
        for i, (factor, covariance) in enumerate((fit.random_cov or {}).items())
    ]
    return {field: getattr(fit, field) for field in _FIT} | {
        "estimates": _encode_frame(estimates, name, arrays),
        "scale": f"{name}_scale",
        "reml_criterion": fit.reml_criterion,
        "random": random,
    }


def _decode_fit(stored: Document, arrays: Arrays) -> Fit:
    estimates = _decode_frame(stored["estimates"], arrays)

    def by_factor(part: str) -> dict[str, pd.DataFrame] | None:
        return {r["factor"]: _decode_frame(r[part], arrays) for r in stored["random"]} or None

    return Fit(
        coef=estimates["coef"],
        stderr=estimates["stderr"],
        scale=float(arrays[stored["scale"]][0]),
        random_cov=by_factor("cov"),
        random_effects=by_factor("effects"),
        reml_criterion=stored["reml_criterion"],
        **{field: stored[field] for field in _FIT},
    )


def encode_design(model: FormulaModel | ArrayModel, arrays: Arrays) -> Document:
    if isinstance(model, ArrayModel):
        codes = [[column, list(values)] for column, values in model.codes.items()]
        return {"kind": "arrays", "columns": list(model.columns), "na_values": codes}
    encoder = model.encoder
    return {
        "kind": "formula",
        "variables": {
            name: encode_variable(variable) for name, variable in encoder.variables.items()
        },
        "levels": [[_encode_factor(f), levels] for f, levels in encoder.levels.items()],
        "states": dict(encoder.states),
        "terms": list(map(_encode_term, model.terms)),
        "offsets": list(map(_encode_factor, model.offsets)),
        "random": [
            {
                "group": list(map(_encode_factor, grouping.group)),
                "blocks": [list(map(_encode_term, block)) for block in grouping.blocks],
            }
            for grouping in model.groupings
        ],
        **{part: _encode_factor(getattr(model, part)) for part in _PARTS if getattr(model, part)},
        **({"history": encode_history(model.history, arrays)} if model.history else {}),
        **({"match": model.match} if model.match else {}),
    }


def decode_design(stored: Document, arrays: Arrays) -> FormulaModel | ArrayModel:
    if stored["kind"] == "arrays":
        return ArrayModel(stored["columns"], dict(stored["na_values"]))
    encoder = Encoder(
        {name: decode_variable(variable) for name, variable in stored["variables"].items()},
        {_decode_factor(factor): levels for factor, levels in stored["levels"]},
        stored["states"],
    )
    groupings = tuple(
        Grouping(
            tuple(map(_decode_factor, grouping["group"])),
            tuple(tuple(map(_decode_term, block)) for block in grouping["blocks"]),
        )
        for grouping in stored["random"]
    )
    terms, offsets = map(_decode_term, stored["terms"]), map(_decode_factor, stored["offsets"])
    parts: Document = {part: _decode_factor(stored[part]) for part in _PARTS if part in stored}
    history = decode_history(stored["history"], arrays) if "history" in stored else None
    parts |= {"history": history, "match": stored.get("match")}
    return FormulaModel(encoder, tuple(terms), tuple(offsets), groupings, **parts)


def _encode_factor(factor: Expression) -> Document:
    return {"name" if factor.is_name else "expression": factor.text}


def _decode_factor(stored: Mapping[str, str]) -> Expression:
    return (
        Expression(stored["name"], True) if "name" in stored else Expression(stored["expression"])
    )


def _encode_term(term: Coded) -> Document:
    return {"factors": list(map(_encode_factor, term.factors)), "reduced": list(term.reduced)}


def _decode_term(stored: Document) -> Coded:
    return Coded(tuple(map(_decode_factor, stored["factors"])), tuple(stored["reduced"]))
