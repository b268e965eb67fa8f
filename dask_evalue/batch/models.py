"""What the rows give: each cell's full model with its covariances, and then its selected model."""

from typing import NamedTuple

import numpy as np

from dask_evalue.arrays import Array, along, invert_upper, positive_part, variances
from dask_evalue.batch import series
from dask_evalue.batch.fits import Fit, Rows, fit, meat, spread, whitening
from dask_evalue.models.linear import Linear
from dask_evalue.procedure.freedom import pooled_noise
from dask_evalue.selection import thresholds


class Full(NamedTuple):
    """By cell. Matrices are in whitened coordinates."""

    n_rows: Array
    root: Array  # of the Hessian in the coefficients
    response: Array  # root @ coefficients
    coefficients: Array
    cloud: Array  # the replicates' covariance
    cloud_freedom: Array
    tested: Array  # the covariance behind the p-values
    test_freedom: Array
    excess: Array
    uncertain: Array  # coefficients whose variance rests on too few independent units
    memory: Array
    null_loss: Array
    regular: Array


class Refit(NamedTuple):
    coefficients: Array
    stderr: Array
    loss: Array
    regular: Array


def full_models(rows: Rows, whole: Fit, in_time: bool) -> Full:
    n, size, linear = rows.count, rows.X.shape[1], type(rows.model) is Linear
    influence = rows.to_coefficients @ whole.whiten
    contrasts = influence.mT / np.linalg.norm(influence.mT, axis=1, keepdims=True)
    freedom, factor = n - size * linear, (n / (n - size))[:, None, None]
    cloud_freedom = test_freedom = np.repeat(1.0 * freedom[:, None], size, axis=1)

    few = n < thresholds.AMPLE_ROWS * size
    if linear or few.any():
        hat, noise = rows.leverages(whole)
        resampled = spread(rows, whole, hat)
        effective = np.clip(1 / (noise + pooled_noise(size, n[:, None])), 1, freedom[:, None])
    if linear:
        reported, cloud, floor = meat(rows, whole, hat), resampled, resampled
        cloud_freedom = test_freedom = effective
    else:
        reported = meat(rows, whole)
        cloud = floor = reported * factor
        if few.any():  # HC3, as `infer` has it
            floor = np.where(few[:, None, None], resampled * factor, cloud)
            test_freedom = np.where(few[:, None], effective, test_freedom)

    wider = series.Widening(0 * cloud, np.full(cloud.shape[:2], np.inf), n < 0, 0 * n)
    if in_time:
        wider = series.widening(rows, whole, contrasts, cloud, freedom)
    root, coefficients = invert_upper(influence), along(rows.to_coefficients, whole.theta)
    empty = rows.only(np.arange(int(rows.intercept)))
    null = fit(empty, np.ones((1, int(rows.intercept)), dtype=bool))
    return Full(
        *(n, np.broadcast_to(root, cloud.shape), along(root, coefficients), coefficients),
        *(cloud + wider.excess, np.minimum(cloud_freedom, wider.freedom)),
        reported + positive_part(floor - reported) + wider.excess,
        np.minimum(test_freedom, wider.freedom),
        wider.excess,
        wider.found[:, None] & (wider.freedom < thresholds.FEWEST_DEGREES),
        *(wider.memory, null.loss, null.regular),
    )


def refits(rows: Rows, full: Full, inside: Array) -> Refit:
    used = np.flatnonzero(inside.any(axis=0))
    root, rows, within = (
        (full.root @ rows.to_coefficients)[:, :, used],
        rows.only(used),
        inside[:, used],
    )
    at_full = whitening(gram := root.mT @ root, within)
    axes = root @ at_full
    own = fit(rows, within, along(at_full, along(axes.mT, full.response)), gram)
    linear = type(rows.model) is Linear
    hat = rows.hat(own) if linear else None
    covariance = meat(rows, own, hat) + axes.mT @ full.excess @ axes
    coefficients, squares = np.zeros((2, *inside.shape))
    coefficients[:, used] = along(rows.to_coefficients, own.theta)
    squares[:, used] = variances(covariance, (rows.to_coefficients @ own.whiten).mT)
    stderr = np.where(inside, np.sqrt(np.maximum(squares, 0)), np.nan)
    return Refit(coefficients, stderr, own.loss, own.regular)
