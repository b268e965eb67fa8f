"""The default rule for all the terms of one column at once, with no cloud for each.

Let u be a replicate's coefficient, standardised by the reference cloud, and u₀ the same for a
coefficient of zero. The conditional drop takes the squared Mahalanobis distance from d² to
d² - u² + u₀². A column from outside the model first adds the part of u that is new to the cloud.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from dask_evalue.arrays import Array, invert_upper, positive_qr, upper_root
from dask_evalue.selection.cloud import Rule
from dask_evalue.selection.expansion import Expansion, Terms


def applies(rule: Rule) -> bool:
    return (rule.depth.name, rule.drop) == ("mahalanobis", "conditional")


def eligible(expansion: Expansion, rule: Rule, model: Terms, terms: Iterable[int]) -> list[int]:
    if not applies(rule) or 2 * len(expansion.columns(model)) + 2 > expansion.deviations.shape[2]:
        return []
    columns, parents = expansion.term_columns, expansion.parents
    return [term for term in terms if len(columns[term]) == 1 and parents[term] <= model]


def depths(expansion: Expansion, model: Terms, taus: Mapping[int, float]) -> tuple[Array, Array]:
    """By (term, replicate): the depth without the term, and with it."""
    basis, axes, outside = _axes(expansion, model, [expansion.term_columns[t][0] for t in taus])
    size, count, axes = len(basis), expansion.deviations.shape[2], np.concatenate([basis, axes])
    reference, points = expansion.deviations[0]
    centre = np.ones(count) @ reference / count
    covariance = (reference.T @ reference - count * np.outer(centre, centre)) / (count - 1)
    covariance = axes @ covariance @ axes.T
    spread = np.sqrt(covariance.diagonal()[size:])

    whiten = invert_upper(upper_root(covariance[:size, :size])).T
    loadings = (whiten @ covariance[:size, size:] / spread).T[outside]
    model_axes, own_axes = whiten @ axes[:size], axes[size:] / spread[:, None]
    new_axes = own_axes[outside] - loadings @ model_axes
    new_axes /= np.sqrt(1 - np.vecdot(loadings, loadings))[:, None]
    squares = np.concatenate([model_axes, own_axes, new_axes]) @ (points - centre).T
    whitened, u, new = np.split(np.square(squares, out=squares), [size, len(axes)])
    u_zero = own_axes @ expansion.response / list(taus.values()) + own_axes @ centre

    with_term = np.empty_like(u)  # 1 + d²
    with_term[:] = 1 + whitened.sum(axis=0)
    with_term[outside] += new
    np.subtract(with_term, u, out=u)
    u += u_zero[:, None] ** 2
    return np.reciprocal(u, out=u), np.reciprocal(with_term, out=with_term)


def _axes(expansion: Expansion, model: Terms, columns: list[int]) -> tuple[Array, Array, Array]:
    """Rows that span the model; a row along each column's coefficient; which are not in it."""
    own = expansion.columns(model)
    basis, root = positive_qr(expansion.root[:, own])
    axes = expansion.root.T[columns]
    for _ in range(2):  # a second sweep restores orthogonality
        axes -= axes @ basis @ basis.T
    place = dict(zip(own, range(len(own)), strict=True))
    inside = np.array([column in place for column in columns])
    axes[inside] = invert_upper(root)[[place[c] for c in columns if c in place]] @ basis.T
    return basis.T, axes, ~inside
