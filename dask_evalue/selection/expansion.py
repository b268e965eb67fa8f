"""The full model and its replicates, in the form from which any submodel follows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_evalue.arrays import Array, positive_qr

Terms = frozenset[int]


@dataclass(frozen=True)
class Expansion:
    """The loss near the full fit, as the least-squares problem |response - root @ θ|².

    Only the free terms' columns appear: the intercept and forced terms are projected out.
    Working with the Hessian's square root keeps a collinear design's digits.
    """

    root: Array  # upper triangular; root'root is the Hessian
    response: Array  # root @ θ̂
    deviations: Array  # root @ δ, by (subset, reference or evaluated, replicate, coordinate)
    owners: Array  # the term of each column, counted from 0
    parents: Sequence[Terms]  # for each term, the terms that it cannot do without
    home: Terms | None = None  # the submodel that this is an expansion about, if not the full one
    cut_factors: Array | None = None  # for each term, a factor on its τ, and so on its cut

    @property
    def n_terms(self) -> int:
        return len(self.parents)

    @cached_property
    def everything(self) -> Terms:
        return frozenset(range(self.n_terms))

    @cached_property
    def term_columns(self) -> list[list[int]]:
        columns: list[list[int]] = [[] for _ in range(self.n_terms)]
        for column, term in enumerate(self.owners.tolist()):
            columns[term].append(column)
        return columns

    @cached_property
    def tau_factors(self) -> Array:
        return np.ones(self.n_terms) if self.cut_factors is None else self.cut_factors

    def columns(self, terms: Iterable[int]) -> list[int]:
        return sorted(column for term in terms for column in self.term_columns[term])

    def subset(self, index: int) -> "Expansion":
        if len(self.deviations) == 1:
            return self
        return replace(self, deviations=self.deviations[index : index + 1])

    def holder(self, model: Terms, term: int) -> Terms:
        """The smallest model that holds both."""
        return model if term in model else model | {term} | self.parents[term]

    @cached_property
    def simple(self) -> bool:
        """Whether each term is one column, and needs no other."""
        return self.n_terms == len(self.root) and not any(self.parents)

    def held(self, terms: Terms) -> Terms:
        """The terms that some of `terms` cannot do without."""
        return frozenset().union(*(self.parents[term] for term in terms))

    @cached_property
    def evaluated(self) -> Array:
        """The evaluated replicates of all subsets together."""
        return self.deviations[:, 1].reshape(-1, len(self.root))

    def design_effects(self, terms: Terms) -> Array:
        """The replicates' variance along each column that `terms` add in turn."""
        axes = positive_qr(self.root[:, self.columns(terms)])[0]
        return np.einsum("ij,ij->j", axes, self.covariance @ axes)

    @cached_property
    def covariance(self) -> Array:
        return self.evaluated.T @ self.evaluated / len(self.evaluated)
