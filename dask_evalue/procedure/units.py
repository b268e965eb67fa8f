"""What is resampled: rows, groups, or nothing but a mixed model's own covariance."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dask_evalue.block import Block, GroupSums, distinct
from dask_evalue.design.protocol import GROUPS
from dask_evalue.errors import TooFewRowsError
from dask_evalue.models.aliasing import Storage
from dask_evalue.models.linear import Linear
from dask_evalue.models.mixed.model import Mixed
from dask_evalue.models.mixed.sums import PairSums
from dask_evalue.models.protocol import Estimate
from dask_evalue.models.scores import Scorer
from dask_evalue.procedure.passes import Passes
from dask_evalue.procedure.problem import FullFit
from dask_evalue.selection import thresholds


@dataclass(frozen=True)
class Units:
    kind: Literal["rows", "groups", "whitened rows", "model covariance"]
    count: int
    rows: Passes  # whose blocks' `units` are these
    scorer: Scorer
    freedom: float  # of the t statistics
    corrected: bool = True  # for what the fit has absorbed of the scores
    factor: str | None = None  # the random factor whose levels are the groups

    @property
    def name(self) -> str:
        return f"levels of {self.factor}" if self.factor else self.kind

    def at(self, estimate: Estimate) -> "Units":
        return replace(self, scorer=replace(self.scorer, estimate=estimate, tests=()))

    @property
    def inflation(self) -> float:
        """Of the scores' variance, where units are not corrected one by one."""
        return 1.0 if self.scorer.leverage else self.small_sample_factor

    @property
    def small_sample_factor(self) -> float:
        basis = self.scorer.estimate.basis
        if not self.corrected or self.kind == "model covariance":
            return 1.0
        if self.kind != "groups":
            return basis.count / (basis.count - basis.size)
        return self.count / (self.count - 1) * (basis.count - 1) / (basis.count - basis.size)

    @property
    def cov_type(self) -> str:
        if self.kind == "groups":
            return "cluster"
        return "HC2" if self.scorer.leverage else "HC1" if self.reported_inflation > 1 else "HC0"

    @property
    def reported_inflation(self) -> float:
        """As statsmodels has it: its robust errors for a GLM have no correction."""
        if self.kind == "groups":
            return self.small_sample_factor
        return self.inflation if type(self.scorer.estimate.model) is Linear else 1.0


def find_units(full: FullFit) -> Units:
    rows, n_groups = full.rows, None
    if full.problem.options.groups is not None:
        n_groups = len(rows.summary.labels[GROUPS].keys)
        if rows.summary.n_rows != full.estimate.basis.count:  # a fold has fewer
            n_groups = len(rows.total("groups", _group_sizes).keys)
    units = (_fixed_units if full.estimate.random is None else _mixed_units)(full, n_groups)
    if units.scorer.leverage and full.estimate.random is None:
        units = replace(units, scorer=replace(units.scorer, tests=full.tests))
    return units


def _group_sizes(block: Block) -> GroupSums:
    return GroupSums.of(block.units, np.ones(len(block)))


def _fixed_units(full: FullFit, n_groups: int | None) -> Units:
    rows, estimate, options = full.rows, full.estimate, full.problem.options
    n, size = estimate.basis.count, estimate.basis.size
    linear = type(estimate.model) is Linear
    if n_groups is not None:
        if n_groups <= size:
            raise TooFewRowsError(
                f"Resampling groups needs more groups than coefficients, but there are "
                f"{n_groups:,} for {size:,}. Use finer groups, fewer terms, or a random term."
            )
        few = size / n_groups > thresholds.SLIGHT_LEVERAGE
        affordable = n_groups * size**2 <= thresholds.MOST_HESSIAN_ENTRIES
        scorer = Scorer(estimate, few and affordable and estimate.single and not options.paper)
        return Units("groups", n_groups, rows, scorer, n_groups - 1, not options.paper)
    leverage = linear and not options.paper and _leverage_matters(estimate, full.storage)
    return Units("rows", n, rows, Scorer(estimate, leverage), n - size * linear, not options.paper)


def _leverage_matters(estimate: Estimate, storage: Storage) -> bool:
    """Leverages cost as much as the fit. In long, even data their mean serves as well."""
    basis = estimate.basis
    cheap = min(
        thresholds.CHEAP_LEVERAGES / max(basis.size, 1) ** 2, thresholds.LONG * thresholds.SAMPLE
    )
    if basis.count < max(basis.size / thresholds.SLIGHT_LEVERAGE, cheap):
        return True
    reach = np.maximum(
        storage.high[basis.columns] - basis.mean, basis.mean - storage.low[basis.columns]
    )
    share = reach**2 * (basis.weight / basis.count) / np.sum(basis.root**2, axis=0)
    return bool(share.max(initial=0) > thresholds.SLIGHT_LEVERAGE)


def _mixed_units(full: FullFit, n_groups: int | None) -> Units:
    rows, model, estimate, options = full.rows, full.model, full.estimate, full.problem.options
    assert isinstance(model, Mixed) and estimate.random is not None
    n, size, outer = estimate.basis.count, estimate.basis.size, estimate.random.outermost
    single = len(model.structures) == 1
    linear = type(estimate.model) is Linear
    if options.refit and not linear:
        raise ValueError("refit=True needs family='gaussian' if there are random terms.")
    if options.refit and not single:
        raise ValueError(
            "refit=True reweights whitened groups, which needs a single grouping factor, but "
            f"the formula has {len(model.structures)}. Leave refit out."
        )
    scorer = Scorer(model.whitened(estimate) if options.refit else estimate)
    if n_groups is not None:
        _check_nested(rows, model)
        return replace(_fixed_units(full, n_groups), scorer=scorer)

    levels = len(estimate.random.keys[outer]) if outer is not None else 0
    needs_weights = options.refit or options.scheme not in ("auto", "normal")
    enough = thresholds.FEWEST_LEVELS if needs_weights or options.paper else thresholds.AMPLE_LEVELS
    if outer is not None and levels >= enough * size:
        grouped, name = rows.through(partial(_group_by, outer)), model.structures[outer].name
        return Units("groups", levels, grouped, scorer, levels - 1, not options.paper, name)
    if linear and single and (needs_weights or (options.paper and options.scheme == "auto")):
        return Units("whitened rows", n, rows, Scorer(model.whitened(estimate), True), n - size)
    if needs_weights:
        fault = "are crossed" if outer is None else f"have only {levels:,} independent groups"
        raise ValueError(
            f"bootstrap={options.scheme!r} weights independent units, but the random factors "
            f"{fault}. Use 'auto' or 'normal', which draw from the model's covariance."
        )
    return Units("model covariance", n, rows, scorer, n - size)


def _group_by(factor: int, block: Block) -> Block:
    return replace(block, groups=block.random[factor].keys)


def _pairs(block: Block) -> tuple[PairSums, ...]:
    return tuple(PairSums.of(f.keys, block.units, np.ones(len(block))) for f in block.random)


def _check_nested(rows: Passes, model: Mixed) -> None:
    for structure, pairs in zip(model.structures, rows.total("nesting", _pairs), strict=True):
        if len(distinct(pairs.first)) < len(pairs.first):
            raise ValueError(
                f"Groups must be independent, but levels of the random factor {structure.name!r} "
                "span several of them. Leave groups= out, or use coarser groups."
            )
