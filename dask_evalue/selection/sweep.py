"""Every term's t statistic, kept up to date as terms enter and leave a model."""

import copy

import numpy as np

from dask_evalue.arrays import Array, invert_upper
from dask_evalue.selection.expansion import Expansion, Terms


class Sweep:
    """Goodnight's sweep operator, carried out on the Hessian's square root.

    Row j of `axes` is the direction that column j alone adds to the model: its residual on the
    model if it is out, its dual vector if it is in. A toggle is one rank-one update.
    """

    def __init__(self, expansion: Expansion, terms: Terms = frozenset()) -> None:
        self.expansion = expansion
        self.design = (expansion.root / np.linalg.norm(expansion.root, axis=0)).T
        self.size = len(self.design)
        full = len(terms) == expansion.n_terms
        axes = invert_upper(self.design.T) if full else self.design
        # The axes, their images under the replicates' covariance, and their products with the
        # response all change alike, so they share one array.
        self.state = np.column_stack([axes, axes @ expansion.covariance, axes @ expansion.response])
        self.inside = np.full(self.size, full)
        self.terms: Terms = terms if full else frozenset()
        self.explained = expansion.response @ expansion.response * full
        self.widths = np.bincount(expansion.owners)
        self._hurdles = self.widths * expansion.tau_factors**2
        self.first = np.array([columns[0] for columns in expansion.term_columns])
        self._wide = np.flatnonzero(self.widths > 1).tolist()
        for term in sorted(terms - self.terms):
            self.toggle(term)

    @property
    def axes(self) -> Array:
        return self.state[:, : self.size]

    def copy(self) -> "Sweep":
        twin = copy.copy(self)
        twin.state, twin.inside = self.state.copy(), self.inside.copy()
        return twin

    def toggle(self, term: int) -> None:
        for column in self.expansion.term_columns[term]:
            self._toggle_column(column)
        self.terms ^= {term}

    def _toggle_column(self, column: int) -> None:
        axis, leaving = self.axes[column], self.inside[column]
        pivot = self.state[column] / (axis @ axis)
        self.explained += pivot[-1] * self.state[column, -1] * (-1 if leaving else 1)
        if leaving:
            loadings = np.where(self.inside, self.axes @ axis, -(self.design @ axis))
        else:
            loadings = np.where(self.inside, self.axes @ self.design[column], self.axes @ axis)
        self.state -= loadings[:, None] * pivot
        self.state[column] = pivot
        self.inside[column] = not leaving

    def strengths(self) -> Array:
        """Each term's robust Wald statistic per column: t² for a term of one column.

        A term with a lower cut than the others is scaled up to theirs.
        """
        return self._wald(self.state[:, self.size : -1]) / self._hurdles

    def gains(self) -> Array:
        """How much of the response each term explains, or would explain, on its own axes."""
        return self._wald(self.axes)

    def exchange_gains(self) -> Array:
        """What the fit gains by each exchange, by (column that leaves, column that enters)."""
        axes, effects, inside = self.axes, self.state[:, -1], self.inside
        lengths = np.vecdot(axes, axes)
        own, own_length = effects[inside, None], lengths[inside, None]
        # With a column out, each rival's axis gains this multiple of that column's.
        mix = axes[inside] @ self.design[~inside].T / own_length
        rivals = (effects[~inside] + mix * own) ** 2 / (lengths[~inside] + mix**2 * own_length)
        return rivals - own**2 / own_length

    def _wald(self, images: Array) -> Array:
        axes, effects = self.axes, self.state[:, -1]
        variances = np.maximum(np.vecdot(axes, images), 1e-150)
        statistics = (effects**2 / variances)[self.first]
        for term in self._wide:
            own = self.expansion.term_columns[term]
            scales = variances[own] ** -0.5
            correlation = axes[own] @ images[own].T * np.outer(scales, scales)
            scaled = effects[own] * scales
            statistics[term] = scaled @ np.linalg.lstsq(correlation, scaled)[0]
        return statistics
