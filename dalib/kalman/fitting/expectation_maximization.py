"""Expectation–maximisation for the noise covariances of a linear model."""

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.covariance import Covariance
from dalib.core.cycle import with_progress
from dalib.core.errors import ConvergenceWarning, warn
from dalib.core.estimate import Estimate
from dalib.core.inputs import Array, Matrix, as_count, as_option, as_positive
from dalib.core.interruptions import restartable
from dalib.core.matrix_algebra import symmetrize
from dalib.core.model import StateSpaceModel, matrix_stacks, require_linear
from dalib.core.problem import as_problem
from dalib.kalman.fitting.result import Fit
from dalib.kalman.linear.smoother import smooth_with_noise
from dalib.kalman.smoothing.rts import regression


def mean_square(mean: Array, cov: Array) -> Matrix:
    """The average over the steps of E[w wᵀ], from each step's mean and covariance."""
    return mean.T @ mean / len(mean) + cov.mean(axis=0)


def expectation_maximization(
    model: StateSpaceModel,
    y: ArrayLike,
    *,
    Q: str = "full",
    R: str = "full",
    tolerance: float = 1e-6,
    iterations: int = 1000,
    progress: bool = False,
    engine: str = "auto",
) -> Fit:
    """Fit Q and R of a linear model by expectation–maximisation (EM).

    Each iteration smooths the record, then sets each covariance to the expected mean square of
    its noise. The likelihood never falls.

    In equations::

        Q ← the mean over the rows of E[w wᵀ | y],    w = xₖ − M xₖ₋₁
        R ← the mean over the rows of E[v vᵀ | y],    v = yₖ − H xₖ

    Parameters
    ----------
    model : StateSpaceModel
        Its Q and R are the first guess. A direction of zero variance stays at zero and a tiny
        variance grows very slowly, so guess too large rather than too small. The prior stays as
        it is, and may hold infinite variances.
    y : (T, p), or (T,) when p is 1
        NaN marks an entry that was not observed.
    Q, R : {"full", "diagonal", "fixed"}
        What to estimate of each. ``"diagonal"`` starts from the guess's diagonal. One that was
        given per step must be ``"fixed"``.
    tolerance : float
        Stop when the log-likelihood still to be gained, extrapolated from the last gains, is less.
    iterations : int
        The most to take.
    progress : bool
        Show a progress bar.
    engine : {"auto", "plain"}
        That of `rts_smoother`. The results agree to round-off.

    Returns
    -------
    Fit
        The estimates are ``fit.model.Q`` and ``fit.model.R``. For standard errors, or to finish
        a slow climb, start `maximum_likelihood` from them.

    Warns
    -----
    ConvergenceWarning
        If it did not converge. ``fit.model`` can be passed back in to continue.

    See Also
    --------
    maximum_likelihood, rts_smoother

    References
    ----------
    - Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
      algorithm. Journal of the Royal Statistical Society, Series B 39.
    - Shumway and Stoffer (1982). An approach to time series smoothing and forecasting using the EM
      algorithm. Journal of Time Series Analysis 3.

    Examples
    --------
    >>> import dalib as da
    >>> known = da.StateSpaceModel(1, 1, Q=0, R=1, prior=da.Gaussian(10, 0))
    >>> fit = da.expectation_maximization(known, [9, 13, np.nan, 8, 10], Q="fixed")
    >>> fit.model.R.matrix()
    array([[3.5]])
    """
    model, rows = as_problem(model, y, diffuse=True)
    require_linear(model, "expectation_maximization")
    tolerance = as_positive(tolerance, "tolerance")
    iterations = as_count(iterations, "iterations")
    model = _first_guess(model, {"Q": Q, "R": R})
    if np.isnan(rows).all():
        raise ValueError("y holds no observation; expected some data to fit")

    fits: list[Fit] = []  # the latest, from which the iterations can be taken up again

    def iterate() -> Fit:
        fit = fits[0] if fits else None
        smoothed, noise = smooth_with_noise(fit.model if fit else model, rows, engine)
        fit = fit or Fit(model=model, converged=False, history=np.array([smoothed.log_likelihood]))
        trouble = (
            f"the log-likelihood was still rising after {iterations} iterations. Continue from "
            "fit.model, or use maximum_likelihood, which is far quicker if a variance tends to zero"
        )
        for _ in with_progress(range(fit.iterations, iterations), progress):
            fits[:], changes = [fit], {}
            if Q != "fixed":
                changes["Q"] = _as_estimate(mean_square(*noise), Q)
            if R != "fixed":
                changes["R"] = _as_estimate(_observation_noise(fit.model, rows, smoothed, R), R)
            proposed = fit.model.replace(**changes)
            smoothed, noise = smooth_with_noise(proposed, rows, engine)
            if smoothed.log_likelihood < fit.log_likelihood - max(tolerance, 1e-9 * rows.size):
                trouble = (
                    "round-off made the log-likelihood fall. The model can probably fit some of "
                    "the data exactly, so that the likelihood has no maximum"
                )
                break
            history = np.append(fit.history, smoothed.log_likelihood)
            fit = Fit(model=proposed, converged=_has_settled(history, tolerance), history=history)
            if fit.converged:
                return fit
        warn(f"expectation_maximization did not converge: {trouble}", ConvergenceWarning)
        return fit

    return restartable(iterate, lambda: fits[0])


def _first_guess(model: StateSpaceModel, forms: dict[str, str]) -> StateSpaceModel:
    """Check what is to be estimated, and give the guess that form."""
    for name, form in forms.items():
        if as_option(form, name, ("full", "diagonal", "fixed")) == "fixed":
            continue
        guess, otherwise = getattr(model, name), f'or pass {name}="fixed"'
        if guess.steps:
            raise ValueError(f"{name} is given per step; give one matrix to estimate, {otherwise}")
        if not guess.variances().any():
            raise ValueError(f"{name} is zero, which EM cannot leave; guess more, {otherwise}")
        if form == "diagonal":
            model = model.replace(**{name: guess.variances()})
    if set(forms.values()) == {"fixed"}:
        raise ValueError('Q and R are both "fixed"; expected something to estimate')
    return model


def _observation_noise(
    model: StateSpaceModel, rows: Array, smoothed: Estimate, form: str
) -> Matrix:
    """The expected mean square of the observation errors, given all the data."""
    x, P, R = smoothed.mean, smoothed.cov, model.R.matrix()
    assert P is not None
    H = matrix_stacks(model, slice(None))[1]
    seen = ~np.isnan(rows)
    mean = np.where(seen, model.observation.wrap(rows - (H @ x[..., None])[..., 0]), 0)
    cov = H @ P @ H.mT
    if form == "diagonal":  # an independent error that was not observed says nothing
        squares, counts = (mean**2 + cov.diagonal(axis1=1, axis2=2)) * seen, seen.sum(axis=0)
        average = squares.sum(axis=0) / np.maximum(counts, 1)
        return np.diag(np.where(counts * R.diagonal() > 0, average, R.diagonal()))
    # The error of a missing entry is its regression on the observed ones, plus a remainder.
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    observed = patterns[:, None, :]
    B = regression(R * observed, R * observed * observed.mT) * observed
    B = np.where(observed.mT, np.eye(model.p), B)
    rest = np.eye(model.p) - B
    used = seen.any(axis=1)
    which = which.ravel()[used]
    B, remainder = B[which], (rest @ R @ rest.mT)[which]
    average = mean_square((B @ mean[used, :, None])[..., 0], B @ cov[used] @ B.mT + remainder)
    noisy = R.diagonal() > 0  # round-off must not give a perfect sensor an error
    return average * np.outer(noisy, noisy)


def _as_estimate(average: Matrix, form: str) -> Covariance:
    """Wrap an update, whose round-off must not be taken for a user's mistake."""
    var = np.maximum(average.diagonal(), 0)
    return Covariance(
        var if form == "diagonal" else symmetrize(average) * np.outer(var > 0, var > 0)
    )


def _has_settled(history: Array, tolerance: float) -> bool:
    """Whether the gains, continued as a geometric series, add up to less than ``tolerance``.

    A small gain alone proves nothing, since EM can crawl. The test must hold three times running,
    because a quickly settling variance can hide a slow one.
    """
    gains = np.diff(history[-5:])
    before, after = gains[:-1], gains[1:]
    small = (after <= 0) | (after * before < tolerance * (before - after))
    return len(small) == 3 and bool(small.all())
