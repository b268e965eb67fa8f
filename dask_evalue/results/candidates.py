"""The full model's cloud, from which the e-value of any candidate model follows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.errors import listing
from dask_evalue.selection.cloud import Cloud, Rule
from dask_evalue.selection.evalues import Comparison, compare
from dask_evalue.selection.expansion import Expansion


@dataclass(frozen=True)
class Candidates:
    expansion: Expansion
    rule: Rule | None  # None once a result with a user's depth has been saved and loaded
    terms: Sequence[str]  # the names of the expansion's terms
    columns: Sequence[str]
    path: Array | None = None  # if τ was tuned: e-value over reference, by τ tried and term

    def evalue(self, drop: Iterable[str], fix: Mapping[str, float], tau: float) -> float:
        fixed = {column: 0.0 for name in drop for column in self._columns_of(name)}
        for name, value in fix.items():
            columns = self._columns_of(name)
            if len(columns) > 1 or columns[0] in fixed or not np.isfinite(value):
                own = listing(self.columns[column] for column in columns)
                raise ValueError(
                    f"fix must give one finite number for a column that is not also dropped, "
                    f"but it has {value!r} for {name!r}, whose columns are {own}."
                )
            fixed[columns[0]] = float(value)
        if not self.columns:
            raise ValueError("An e-value needs a free term, but this result has none.")
        clouds = (Cloud(s, s.everything, self._rule, tau) for s in self._subsets)
        return float(np.mean([cloud.depths(fixed).mean() for cloud in clouds]))

    def ratios(self, model: Iterable[str], taus: Mapping[str, float]) -> Array:
        """For each term at its τ, the e-value of `model` without the term over that with it."""
        by_number = {self.terms.index(term): tau for term, tau in taus.items()}
        comparison = Comparison(frozenset(map(self.terms.index, model)), by_number)
        values = np.mean([compare(s, self._rule, comparison) for s in self._subsets], axis=0)
        return values[:, 0] / values[:, 1]

    @property
    def _subsets(self) -> list[Expansion]:
        return [self.expansion.subset(index) for index in range(len(self.expansion.deviations))]

    @property
    def _rule(self) -> Rule:
        if self.rule is None:
            raise ValueError(
                "This result was made with a depth of your own, and a saved result holds no "
                "code. Pass the function again: load(path, depth=function)."
            )
        return self.rule

    def _columns_of(self, name: str) -> list[int]:
        if name in self.terms:
            return self.expansion.term_columns[self.terms.index(name)]
        if name in self.columns:
            return [self.columns.index(name)]
        raise ValueError(
            f"{name!r} is not a coordinate of the cloud. Only free terms and their columns are "
            f"({listing(self.terms)}), not the intercept or forced, aliased or screened terms."
        )
