"""Format 2: all of format 1, with covariances, tests, sets and dependence."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dask_evalue.results import format1
from dask_evalue.results.fit import Fit, stored
from dask_evalue.results.format1 import Arrays, Document
from dask_evalue.results.record import Record
from dask_evalue.results.tested import Tested


def encode(result: Record, arrays: Arrays) -> Document:
    tested = stored(result._tested, "tests")
    for name, fit in (("full", result.full), ("fit", result.fit)):
        arrays[f"{name}_covariance"] = fit.cov.to_numpy()
        arrays[f"{name}_log_likelihood"] = np.array([fit.log_likelihood])
    if tested.covariance is not None and tested.freedom is not None:
        arrays |= {"test_covariance": tested.covariance, "test_freedom": tested.freedom}
    arrays |= {
        f"set_{name}": tested.sets[name].to_numpy() for name in ("pvalue", "selected", "coef")
    }
    sets = {"names": tested.sets.index.tolist(), **tested.sets[["terms", "best"]].to_dict("list")}
    return format1.encode(result, arrays) | {
        "sets": sets,
        "dependence": tested.dependence,
        "selected_random": result.selected_random,
        "parameters": {"full": result.full.parameters, "fit": result.fit.parameters},
    }


def decode(document: Document, arrays: Arrays, depth: Callable[..., Any] | None) -> Record:
    def completed(fit: Fit, name: str) -> Fit:
        cov = pd.DataFrame(arrays[f"{name}_covariance"], fit.coef.index, fit.coef.index)
        fit = replace(fit, parameters=document["parameters"][name])
        return replace(fit, _cov=cov, _log_likelihood=float(arrays[f"{name}_log_likelihood"][0]))

    record = format1.decode(document, arrays, depth)
    names, terms, best = (document["sets"][key] for key in ("names", "terms", "best"))
    columns = (
        arrays["set_pvalue"],
        arrays["set_selected"],
        np.array(best, object),
        arrays["set_coef"],
    )
    sets = Tested.table(dict(zip(names, terms, strict=True)), *columns)
    tests = arrays.get("test_covariance"), arrays.get("test_freedom")
    return replace(
        record,
        full=completed(record.full, "full"),
        fit=completed(record.fit, "fit"),
        selected_random=document["selected_random"],
        _tested=Tested(sets, document["dependence"], *tests),
    )
