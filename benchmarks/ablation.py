"""Each part of the default rule switched off in turn, beside stepwise robust Wald tests."""

import warnings
from contextlib import ExitStack
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
from ablation_designs import SUITES, select
from designs import f1
from report import arguments, processes, show
from threadpoolctl import threadpool_limits
from wald import stepwise_wald

from dask_evalue.procedure import choosing, fitting, problem, units
from dask_evalue.procedure.expansion_point import Points
from dask_evalue.selection import stepwise, thresholds
from dask_evalue.selection.sweep import Sweep


def _forward_only(expansion, cut):
    return stepwise._descend(Sweep(expansion, expansion.home or frozenset()), cut).terms


def _unscreened_cut(n, p, screened=False):
    return np.log(n) + np.log(max(p, 1))


def _rows(full):
    return np.full(len(full.free_terms), full.estimate.basis.count)


def _plain_bic(found, terms):
    misfit = found.full.model.misfit(found.refit(terms), found.point)
    return misfit + len(terms) * choosing._price(found)


# The suites that each part bears on, what to replace, and any options.
PARTS = {
    "log p in the cut": ("linear", [(thresholds, "squared_cut", lambda n, *_: np.log(n))]),
    "Student's t": ("linear groups", [(thresholds, "student", lambda cut, *_: cut)]),
    "each term's degrees of freedom": ("linear uneven groups", [(problem.FullFit, "tests", ())]),
    "rows' leverage": ("linear uneven", [(units, "_leverage_matters", lambda *_: False)]),
    "groups' leverage": ("groups", [(thresholds, "MOST_HESSIAN_ENTRIES", 0)]),
    "the start from the full model": ("linear", [(stepwise, "search", _forward_only)]),
    "swaps": ("collinear", [(stepwise, "best_swap", lambda sweep: ())]),
    "expansion about each model": ("binary counts", [(thresholds, "AMPLE_ROWS", 0)]),
    "likelihood-ratio check": ("binary", [(Points, "_likelihood_ratio_check", lambda *_: 1)]),
    "a mixed model's n by term": ("mixed", [(problem.FullFit, "sample_sizes", property(_rows))]),
    "variances from the selected model": ("mixed", [(thresholds, "FEWEST_LEVELS", 0)]),
    "resampling ample levels": ("mixed", [(thresholds, "AMPLE_LEVELS", np.inf)]),
    "iterated screening": ("wide masked", [(fitting, "_screening_method", lambda *_: "sis")]),
    "2 log p after screening": ("wide", [(thresholds, "squared_cut", _unscreened_cut)]),
    "design effects in extended BIC": ("tuned", [(choosing, "_extended_bic", _plain_bic)]),
    "all economies": (
        "linear binary wide",
        [
            (thresholds, name, value)
            for name, value in {
                "AMPLE_ROWS": np.inf,
                "CLOSE_CALL": 1e6,
                "POOL": 600,
                "PATIENCE": 16,
                "CONTENDERS": 25,
                "HOPELESS": 8,
            }.items()
        ],
    ),
}
BASELINE = "stepwise Wald"


def scores(part, suite, seeds):
    """For each data set: F1, and whether any false term was selected."""
    warnings.simplefilter("ignore")
    rows, options = [], {"tune": "ebic"} if suite == "tuned" else {}
    with ExitStack() as stack, threadpool_limits(1), dask.config.set(scheduler="sync"):
        for replacement in PARTS[part][1] if part in PARTS else ():
            stack.enter_context(patch.object(*replacement))
        for design in SUITES["groups" if suite == "tuned" else suite]:
            for sample in map(design.draw, seeds):
                if part == BASELINE:
                    found = stepwise_wald(sample, design.family)
                else:
                    found = select(design, sample, **options)
                rows.append((f1(found, sample.support), bool(found - sample.support)))
    return np.array(rows, dtype=float)


def main():
    given = arguments(__doc__, runs=400, first_seed=30000, processes=2, only="")
    jobs = [(BASELINE, suite) for suite in SUITES]
    jobs += [(part, suite) for part, (suites, _) in PARTS.items() for suite in suites.split()]
    jobs = [job for job in jobs if given.only in job[0]]
    jobs = [(None, suite) for suite in dict.fromkeys(suite for _, suite in jobs)] + jobs

    def seeds(suite):
        count = given.runs // len(SUITES["groups" if suite == "tuned" else suite])
        return range(given.first_seed, given.first_seed + count)

    with processes(given.processes) as pool:
        futures = {job: pool.submit(scores, *job, seeds(job[1])) for job in jobs}
        found = {job: future.result() for job, future in futures.items()}
    rows = {}
    for (part, suite), values in found.items():
        change = values - found[None, suite] if part else values
        mean, error = change.mean(axis=0), change.std(axis=0) / np.sqrt(len(change))
        rows[part or "the default", suite] = mean[0], error[0], 100 * mean[1], 100 * error[1]
    print("The default's scores; then the change without each part, on the same data")
    show(pd.DataFrame(rows, ["F1", "±", "% with a false term", "± "]).T.round(3))


if __name__ == "__main__":
    main()
