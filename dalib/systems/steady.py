"""The covariances and gain at which a Kalman filter settles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.inputs import Array, Locked, Matrix, Vector, as_gain, lock_arrays
from dalib.core.matrix_algebra import symmetrize
from dalib.core.printing import brief
from dalib.systems.model import (
    LinearModel,
    constant_matrices,
    is_continuous,
    weighted_transpose,
)
from dalib.systems.modes import Split, modes_of, split_modes
from dalib.systems.riccati import kalman_gain, predictable, riccati, score_gain


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SteadyState(Locked):
    """The limit of a filter's covariances. Its arrays are read-only.

    Attributes
    ----------
    cov, forecast_cov : (n, n)
        The analysis and forecast error covariances. In continuous time they are the same.
    innovation_cov : (p, p)
        In continuous time, the intensity R.
    gain : (n, p)
    poles : (n,)
        The eigenvalues of the error's dynamics (I - K H) M, or F - K H, the slowest first.
    stable : bool
        Whether they all decay. If not, the filter nears this limit only as a power of time, and
        ``gain`` must not be used as a fixed gain: it would never correct some initial errors.
    """

    cov: Matrix
    forecast_cov: Matrix
    innovation_cov: Matrix
    gain: Matrix
    poles: Array
    stable: bool

    def __post_init__(self) -> None:
        lock_arrays(self)

    @property
    def var(self) -> Vector:
        """The analysis error variances, (n,)."""
        return np.maximum(self.cov.diagonal(), 0.0)

    @property
    def std(self) -> Vector:
        """The standard deviations of the analysis errors, (n,)."""
        return np.sqrt(self.var)

    def __repr__(self) -> str:
        state = f"{'stable' if self.stable else 'not stable'}, slowest pole {self.poles[0]:.4g}"
        return f"<SteadyState: {state}; std {brief(self.std)}, gain {brief(self.gain)}>"


def steady_state(model: LinearModel, *, gain: ArrayLike | None = None) -> SteadyState:
    """The limit of the Kalman filter from any positive definite prior, with no gaps in ``y``.

    Q may be singular or zero, and so may R in discrete time. A filter whose slowest pole is δ
    from the unit circle has its covariance found to about 1e-16 / δ. Where a singular R puts a
    pole on the circle, about six digits are right.

    In equations::

        P = M (P − K H P) Mᵀ + Q,    K = P Hᵀ (H P Hᵀ + R)⁻¹
        0 = F P + P Fᵀ + Q − P Hᵀ R⁻¹ H P    in continuous time

    Parameters
    ----------
    model : StateSpaceModel or systems.ContinuousModel
        Linear, with constant matrices. The prior and the forcing play no part.
    gain : (n, p), optional
        Find the true error covariances of the filter with this fixed gain instead.

    Raises
    ------
    ValueError
        If there is no such limit: the model is not detectable, the given gain is unstable, or
        some observations become exactly predictable, which leaves the gain undefined.

    See Also
    --------
    kalman_filter, dalib.systems.observability

    References
    ----------
    - Kalman and Bucy (1961). New results in linear filtering and prediction theory. Journal of
      Basic Engineering 83.
    - Hewer (1971). An iterative technique for the computation of the steady state gains for the
      discrete optimal regulator. IEEE Transactions on Automatic Control 16.

    Examples
    --------
    >>> import dalib as da
    >>> walk = da.models.random_walk(Q=1, R=2)
    >>> steady = da.steady_state(walk)
    >>> steady.forecast_cov, steady.gain, steady.cov
    (array([[2.]]), array([[0.5]]), array([[1.]]))
    >>> da.steady_state(walk, gain=1).cov
    array([[2.]])
    """
    M, H, Q, R = constant_matrices(model, "steady_state")
    continuous = is_continuous(model, "steady_state")
    try:
        if gain is None:
            _require_limit(M, H, Q, R, continuous)
            P, stable = riccati(M, H, Q, R, continuous)
            K = kalman_gain(P, H, R, continuous)
        else:
            K, stable = _as_stable_gain(gain, M, H, continuous), True
            P = score_gain(K, M, H, Q, R, continuous)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            f"the steady state is beyond double precision ({error}): a mode that does not decay "
            "is barely observed or gets almost no noise, or precise sensors repeat one another"
        ) from error
    A = np.eye(len(M)) - K @ H
    poles = modes_of(M - K @ H if continuous else A @ M, continuous).values
    return SteadyState(
        cov=P if continuous else symmetrize(A @ P @ A.T + K @ R @ K.T),
        forecast_cov=P,
        innovation_cov=R if continuous else symmetrize(H @ P @ H.T + R),
        gain=K,
        poles=poles[np.argsort(-(poles.real if continuous else np.abs(poles)), kind="stable")],
        stable=stable,
    )


def _require_limit(M: Matrix, H: Matrix, Q: Matrix, R: Matrix, continuous: bool) -> None:
    parts = split_modes(M, H, continuous)
    if (parts.modes.fates >= 0).any():
        raise ValueError(
            f"the model is not detectable: the observations never see a part of the state that "
            f"does not decay ({parts.modes.lasting()}), so its error grows or stays as the prior "
            f"left it. The hidden part involves the variables {_involved(parts)}, counted from 0; "
            "dalib.systems.observability(model) gives its directions"
        )
    if continuous:
        weighted_transpose(H, R, "steady_state in continuous time")
    elif predictable(M, H, Q, R):
        raise ValueError(
            "the steady innovation covariance is singular, so the gain is undefined: a combination "
            "of the observations has no error, and either repeats the others or gets no noise "
            "of its own from Q. Drop an observation, or give it a positive variance in R"
        )


def _involved(parts: Split) -> list[int]:
    return np.flatnonzero(np.abs(parts.hidden).max(axis=1) > 1e-8).tolist()


def _as_stable_gain(gain: ArrayLike, M: Matrix, H: Matrix, continuous: bool) -> Matrix:
    K = as_gain(gain, len(M), len(H))
    modes = modes_of(M - K @ H if continuous else M - K @ H @ M, continuous)
    if (modes.fates >= 0).any():
        raise ValueError(
            f"gain gives a filter that is not stable: the dynamics of its error have the "
            f"{modes.lasting()}; expected a gain under which every error decays"
        )
    return K
