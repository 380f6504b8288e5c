"""The steps of a particle filter as functions of bare weights."""

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.ensemble import as_weights
from dalib.core.inputs import Array, Seed, Vector, as_count, as_generator, as_option, as_vector
from dalib.particle.resampling import SCHEMES
from dalib.particle.weights import effective_size, reweight


def normalize(log_weights: ArrayLike) -> Vector:
    """Turn log weights, known up to a constant, into weights that sum to one.

    Parameters
    ----------
    log_weights : (N,)
        Of any size. ``-np.inf`` stands for a weight of zero.

    Examples
    --------
    >>> normalize([-1000, -1001, -np.inf]).round(4)
    array([0.7311, 0.2689, 0.    ])
    """
    try:
        impossible = np.atleast_1d(np.isneginf(np.asarray(log_weights, dtype=float)))
    except (TypeError, ValueError):  # `as_vector` will say what is wrong
        impossible = np.zeros(1, dtype=bool)
    finite = np.where(impossible, 0.0, log_weights) if impossible.any() else log_weights
    values = as_vector(finite, "log_weights")
    if impossible.all():
        raise ValueError("log_weights is -inf everywhere; expected at least one possible particle")
    return reweight(np.where(impossible, -np.inf, 0.0), values)[0]


def effective_sample_size(weights: ArrayLike) -> float:
    """1 / Σ w² of the normalised weights: N if they are equal, 1 if one particle has them all.

    Parameters
    ----------
    weights : (N,)
        Probabilities, up to a constant.

    Examples
    --------
    >>> effective_sample_size([3, 3, 0, 0])
    2.0
    """
    return float(effective_size(as_weights(weights)))


def resample(
    weights: ArrayLike, size: int | None = None, *, resampling: str = "systematic", rng: Seed = None
) -> Array:
    """Choose the parents of an equally weighted sample: ``members[resample(weights)]``.

    In every scheme particle i has ``size * w[i]`` copies on average, and none if its weight is 0.

    Parameters
    ----------
    weights : (N,)
        Probabilities, up to a constant.
    size : int, optional
        How many to draw; N by default.
    resampling : {"systematic", "stratified", "residual", "multinomial"}
        Evenly spaced pointers into the cumulative weights; one random pointer in each of ``size``
        equal parts; the whole part of each expected count, and the rest at random; or independent
        draws, which add the most noise.
    rng : seed or numpy.random.Generator

    Returns
    -------
    (size,)
        Indices, in increasing order.

    Examples
    --------
    >>> resample([0.5, 0, 0.25, 0.25], rng=0)
    array([0, 0, 2, 3])
    """
    w, draw = as_weights(weights), SCHEMES[as_option(resampling, "resampling", SCHEMES)]
    return draw(w, len(w) if size is None else as_count(size, "size"), as_generator(rng))
