"""The stations' means, and the share of the scores' covariance that they make."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_evalue.arrays import Array
from dask_evalue.block import GroupSums
from dask_evalue.resampling.dependence import cells, rest
from dask_evalue.resampling.dependence.centred import Centred
from dask_evalue.resampling.dependence.means import MOST_UNITS, Means, in_space
from dask_evalue.resampling.dependence.parts import Part
from dask_evalue.resampling.dependence.sums import Residuals, Span, Sums, Working

MOST_WATCHED = 64
_LEAST_WEIGHT = 1e-300  # a robust loss may give a whole unit none


@dataclass(frozen=True)
class Stations:
    sums: Sums

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def keys(self) -> Array:
        return self.sums["count"].keys

    @cached_property
    def points(self) -> Array:
        if "place" not in self.sums:
            return np.zeros((len(self), 3))
        return cells.on_sphere(*self.sums["place"].values.T / self.sums["count"].values)

    @cached_property
    def cells(self) -> Array:
        return cells.split(self.points, MOST_UNITS)

    @cached_property
    def totals(self) -> Working:
        own = {name: sums.values for name, sums in self.sums.items()}
        weight, residual, X = np.maximum(own["weight"], _LEAST_WEIGHT), own["residual"], own["X"]
        return Working(weight, residual, X, own.get("influence", X), own.get("remainder", residual))

    @property
    def alone(self) -> Array:
        """Stations of one row, whose mean is all that there is of them."""
        return self.sums["count"].values == 1

    def centred(self, residuals: Residuals, span: Span | None, watched: Array | None) -> Centred:
        """By default, the longest station in each of some cells is watched."""
        factor = ~self.alone / self.totals.weight
        means = Working(*((values.T * factor).T for values in self.totals))
        if watched is None:
            order = np.lexsort((*self.points.T, -self.sums["count"].values, self.cells))
            longest = order[np.unique(self.cells[order], return_index=True)[1]]
            watched = np.sort(longest[:: -(-len(longest) // MOST_WATCHED)])
        return Centred(residuals, span, self.keys, means, self.cells, watched)

    def parts(self, whiten: Array, contrasts: Array, dispersion: float) -> list[Part]:
        """Of the cells' means and, if a cell has several stations, of the differences within it."""

        def total(values: Array) -> Array:
            return GroupSums.of(self.cells, values).values

        own = self.totals
        influence, weight = own.influence @ whiten, total(own.weight)
        positions = total(self.points) / total(np.ones((len(self), 1)))
        residual, X, loadings = total(own.residual), total(own.X @ whiten), total(influence)
        means = Means(in_space(positions), weight, residual, X, loadings, dispersion)
        parts = [means.part(loadings, contrasts)]
        if len(self) > len(weight):
            differences = own.residual / own.weight - (residual / weight)[self.cells]
            parts.append(rest.over_cells(total(influence * differences[:, None]), contrasts))
        return parts

    def information(self, whiten: Array) -> Array:
        """The part of the Hessian that lies between stations."""
        own = self.totals
        return (own.influence @ whiten).T @ (own.X @ whiten / own.weight[:, None])

    def counted_twice(self, whiten: Array) -> Array:
        """Per unit of dispersion, the variance of the lone rows, which time's parts have too."""
        lone = (self.totals.influence / np.sqrt(self.totals.weight)[:, None])[self.alone] @ whiten
        return lone.T @ lone
