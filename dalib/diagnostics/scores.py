"""Scores of an estimate against a known truth, as in a twin experiment."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf

from dalib.core.estimate import Estimate
from dalib.core.inputs import Array, Vector, as_array


def rmse(estimate: Estimate | ArrayLike, truth: ArrayLike) -> Array:
    """The root mean square over the variables of the error at each row, (T,).

    The usual score of a twin experiment is the mean of this after a burn-in. Like the other scores
    here, it mixes the variables' units, and does not wrap angles.

    Parameters
    ----------
    estimate : Estimate or (T, n)
    truth : (T, n)

    Examples
    --------
    >>> rmse([[1, 7], [2, 2]], truth=[[0, 0], [0, 0]])
    array([5., 2.])
    """
    mean = estimate.mean if isinstance(estimate, Estimate) else _as_rows(estimate, "estimate")
    return np.sqrt(((mean - _as_truth(truth, mean.shape)) ** 2).mean(axis=-1))


def spread(estimate: Estimate | ArrayLike) -> Array:
    """The `rmse` that an estimate claims, (T,): the root of the mean variance at each row.

    ``estimate`` is an `Estimate`, or members (T, N, n).

    Examples
    --------
    >>> spread([[[-2], [0], [2]]])
    array([2.])
    """
    if isinstance(estimate, Estimate):
        return np.sqrt(_variances(estimate).mean(axis=-1))
    return np.sqrt(_as_ensembles(estimate).var(axis=1, ddof=1).mean(axis=-1))


def crps(estimate: Estimate | ArrayLike, truth: ArrayLike) -> Array:
    """The continuous ranked probability score at each row, averaged over the variables, (T,).

    It is E|x - truth| - E|x - x′| / 2 for independent draws x and x′ from the estimate, and is
    least, on average, when the truth is itself such a draw.

    Parameters
    ----------
    estimate : Estimate or (T, N, n)
        Members are scored as they stand, with their weights if they have any. An estimate that
        stored none is scored as a Gaussian.
    truth : (T, n)

    Examples
    --------
    >>> crps([[[0], [2]]], truth=[[1]])
    array([0.5])
    """
    if isinstance(estimate, Estimate) and getattr(estimate, "members", None) is None:
        error = np.abs(estimate.mean - _as_truth(truth, estimate.mean.shape))
        std = np.sqrt(_variances(estimate))
        z = np.minimum(error, 40 * std) / np.where(std > 0, std, 1.0)
        gaussian = error * erf(z / 2**0.5) + std * (2**0.5 * np.exp(-(z**2) / 2) - 1) / np.pi**0.5
        return np.where(std > 0, gaussian, error).mean(axis=-1)
    errors, weights = _member_errors(estimate, truth)
    order = errors.argsort(axis=1)
    errors = np.take_along_axis(errors, order, axis=1)
    share = np.full(errors.shape, 1 / errors.shape[1])
    if weights is not None:
        share = np.take_along_axis(weights[:, :, None], order, axis=1)
    below = share.cumsum(axis=1) - share / 2
    return 2 * (share * errors * ((errors > 0) - below)).sum(axis=1).mean(axis=-1)


def rank_histogram(estimate: Estimate | ArrayLike, truth: ArrayLike) -> Vector:
    """How often the truth lies above 0, 1, ..., N of the members, over all rows and variables.

    The N + 1 counts are level if the truth behaves as one more member. A tie is shared equally
    among the ranks it could take.

    Parameters
    ----------
    estimate : Estimate or (T, N, n)
        Equally weighted members. Slice the array to choose rows or variables.
    truth : (T, n)

    Examples
    --------
    >>> rank_histogram([[[0], [2]]] * 3, truth=[[1], [2], [5]])
    array([0. , 1.5, 1.5])
    """
    errors, weights = _member_errors(estimate, truth)
    if weights is not None and np.ptp(weights, axis=1).any():
        raise ValueError("estimate has unequal weights; ranks need equally likely members")
    below, tied = (errors < 0).sum(axis=1).ravel(), (errors == 0).sum(axis=1).ravel()
    counts = np.zeros(errors.shape[1] + 1)
    for ties in np.unique(tied):
        lowest = np.bincount(below[tied == ties], minlength=len(counts) - ties)
        counts += np.convolve(lowest, np.full(ties + 1, 1 / (ties + 1)))
    return counts


def _variances(estimate: Estimate) -> Array:
    if estimate.var is None:
        raise ValueError("estimate has no variances; expected a method that computes them")
    return estimate.var


def _as_rows(value: ArrayLike, name: str) -> Array:
    rows = as_array(value, name)
    if rows.ndim == 0 or rows.size == 0:
        raise ValueError(f"{name} has shape {rows.shape}; expected (T, n)")
    return rows[:, None] if rows.ndim == 1 else rows


def _as_truth(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    truth = _as_rows(value, "truth")
    if truth.shape != shape:
        raise ValueError(f"truth has shape {np.shape(value)}; expected {shape}, like the estimate")
    return truth


def _as_ensembles(value: Any) -> Array:
    members = as_array(value, "estimate")
    if members.ndim != 3 or members.shape[1] < 2 or members.size == 0:
        raise ValueError(
            f"estimate has shape {members.shape}; expected members (T, N, n) with N at least 2"
        )
    return members


def _member_errors(estimate: Any, truth: ArrayLike) -> tuple[Array, Array | None]:
    """Each member minus the truth, (T, N, n), and the members' weights, (T, N), if any."""
    weights = None
    if isinstance(estimate, Estimate):
        estimate, weights = (getattr(estimate, name, None) for name in ("members", "weights"))
        if estimate is None:
            raise ValueError('estimate holds no members; run the method with store="members"')
    members = _as_ensembles(estimate)
    return members - _as_truth(truth, members.shape[::2])[:, None], weights
