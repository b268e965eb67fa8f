"""The fast depth updates, against depths written the slow and obvious way."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import TRUE, arrays

import dask_evalue as de
from dask_evalue.depth import DEPTHS
from dask_evalue.depth.geometry import projector
from dask_evalue.selection.cloud import Cloud, Rule
from dask_evalue.selection.evalues import Comparison, compare


def mahalanobis(points, reference):
    gaps = points - reference.mean(axis=0)
    precision = np.linalg.inv(np.atleast_2d(np.cov(reference.T)))
    return 1 / (1 + np.array([gap @ precision @ gap for gap in gaps]))


def tail_shares(points, reference):
    below = (reference[None] <= points[:, None]).mean(axis=1)
    return np.minimum(below, 1 - below)


def marginal(points, reference):
    return tail_shares(points, reference).mean(axis=1)


def halfspace(points, reference):
    directions = projector(reference, 0)
    return tail_shares(points @ directions, reference @ directions).min(axis=1)


def projection(points, reference):
    directions = projector(reference, 0)
    median = np.median(reference @ directions, axis=0)
    spread = np.median(abs(reference @ directions - median), axis=0)
    return 1 / (1 + (abs(points @ directions - median) / spread).max(axis=1))


OBVIOUS = {f.__name__: f for f in (mahalanobis, marginal, halfspace, projection)}


@pytest.mark.parametrize("name", DEPTHS)
@given(seed=st.integers(0, 999), dimension=st.integers(1, 6), rank=st.integers(1, 3))
def test_an_update_equals_a_recomputation(name, seed, dimension, rank):
    random = np.random.default_rng(seed)
    mixing = np.eye(dimension) + 0.3 * random.normal(size=(dimension, dimension))
    points, reference = random.standard_t(5, size=(2, 60, dimension)) @ mixing + 3
    amounts, directions = random.normal(size=(60, rank)), random.normal(size=(rank, dimension))
    prepared, obvious = DEPTHS[name].prepare(points, reference, 0), OBVIOUS[name]
    assert_allclose(prepared.depths(), obvious(points, reference), atol=1e-11)
    moved = obvious(points - amounts @ directions, reference)
    assert_allclose(prepared.moved(amounts, directions), moved, atol=1e-11)


@pytest.mark.parametrize("depth", ["mahalanobis", "marginal"])
@pytest.mark.parametrize("drop", ["conditional", "zero"])
@pytest.mark.parametrize("fix", [{}, {"x1": 0.0}, {"x0": 0.8, "x4": -0.1}])
def test_an_evalue_is_the_mean_depth_of_the_moved_replicates(depth, drop, fix):
    X, y = arrays(p=5, rho=0.2)
    result = de.select_arrays(X, y, depth=depth, drop=drop, tau=3, n_resamples=200)
    cloud = result._candidates.expansion
    deviations = cloud.deviations[0] @ np.linalg.inv(cloud.root).T
    reference, points = result.full.coef.to_numpy()[1:] + 3 * deviations
    fixed, values = [int(name[1]) for name in fix], list(fix.values())
    if drop == "zero":
        points[:, fixed] = values
    elif fix:
        C = np.cov(reference.T)
        points -= (points[:, fixed] - values) @ np.linalg.inv(C[np.ix_(fixed, fixed)]) @ C[fixed]
    assert result.evalue(fix=fix) == pytest.approx(OBVIOUS[depth](points, reference).mean())


@pytest.mark.parametrize("name", DEPTHS)
@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_the_cut_is_where_a_drop_leaves_the_evalue_as_it_was(name, dimension):
    points, reference = np.random.default_rng(0).normal(size=(2, 3000, dimension))
    prepared, cut = DEPTHS[name].prepare(points, reference, 0), DEPTHS[name].cut(dimension)

    def without(t):
        sides = [prepared.moved(points[:, :1] + side, np.eye(1, dimension)) for side in (t, -t)]
        return np.mean(sides)

    assert without(0.85 * cut) > prepared.depths().mean() > without(1.15 * cut)


@given(seed=st.integers(0, 999), model=st.frozensets(st.integers(0, 5)))
def test_all_neighbours_at_once_equal_a_cloud_for_each(seed, model):
    expansion = de.select_arrays(*arrays(100, 6, seed), n_resamples=50)._candidates.expansion
    rule, taus = Rule(DEPTHS["mahalanobis"], "conditional", 0), {t: 1.0 + t for t in range(6)}
    for term, row in enumerate(compare(expansion, rule, Comparison(model, taus))):
        cloud = Cloud(expansion, model | {term}, rule, taus[term])
        assert_allclose(row[:2], [cloud.depths({term: 0}).mean(), cloud.depths({}).mean()])


@pytest.mark.slow
def test_a_users_depth_gives_what_the_built_in_one_gives():
    X, y = arrays(p=4)
    options = {"tau": 3, "n_resamples": 100}
    own = de.select_arrays(X, y, depth=mahalanobis, **options)
    assert_allclose(own.table["evalue"], de.select_arrays(X, y, **options).table["evalue"])
    assert de.select_arrays(X, y, depth=marginal, n_resamples=100).selected == TRUE


def test_a_users_depth_must_give_a_depth_for_each_point():
    with pytest.raises(ValueError, match="one finite number for each"):
        de.select_arrays(*arrays(), depth=lambda points, reference: 0.5, tau=3)
    with pytest.raises(ValueError, match="must fall from a cloud's centre"):
        de.select_arrays(*arrays(), depth=lambda points, reference: abs(points).sum(axis=1))


def test_halfspace_depth_warns_when_it_collapses():
    with pytest.warns(de.EValueWarning, match="collapsed"):
        de.select_arrays(*arrays(p=30), depth="halfspace", search="drop-one", n_resamples=200)


def test_the_zero_drop_keeps_correlated_nulls_and_says_so():
    X, y = arrays(1000, 12, rho=0.9)
    with pytest.warns(de.EValueWarning, match="drop='zero' keeps null terms"):
        assert len(de.select_arrays(X, y, drop="zero", search="drop-one").selected) == 12
    assert de.select_arrays(X, y, search="drop-one").selected == TRUE
