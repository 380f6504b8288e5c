"""Ensembles of variational analyses, in which each member fits its own perturbed observations."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.executors import as_executor, require_sendable, run_all
from dalib.core.inputs import Array, Matrix, Seed, Vector
from dalib.core.matrix_algebra import safe_cholesky, solve_lower
from dalib.core.model import StateSpaceModel, require_additive
from dalib.ensemble.localization import Localization
from dalib.ensemble.result import EnsembleEstimate
from dalib.ensemble.updates import join
from dalib.variational.covariances.observation_weights import Weights
from dalib.variational.covariances.roots import Root
from dalib.variational.hybrids.blend import Blend
from dalib.variational.hybrids.cycling import Outputs, Run
from dalib.variational.minimise import Settings, minimise, warn_if_unconverged
from dalib.variational.result import History
from dalib.variational.window import Window

# Up to this many observations times controls, one factorisation beats a minimisation a member.
_DIRECT = 2**20


def hybrid_var3d(
    model: StateSpaceModel,
    y: ArrayLike,
    *,
    members: int | None = None,
    B: Any = None,
    gamma: float | None = None,
    localization: Localization | None = None,
    inflation: float = 1.0,
    incremental: bool = True,
    iterations: int | None = None,
    inner_iterations: int | None = None,
    tolerance: float = 1e-6,
    store: str = "variances",
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> EnsembleEstimate:
    """Run a 3D-Var for each member, with a blend of a static and the ensemble's covariance.

    The background covariance is ``gamma`` B + (1 − ``gamma``) P, where P is that of the forecast
    ensemble. Each member starts from its own forecast and fits its own perturbed observations.
    For a linear H, ``gamma=0`` is the stochastic ensemble filter. For a linear model with no noise,
    ``gamma=1`` gives the mean of `var3d`.

    R must be invertible. ``incremental``, ``iterations``, ``inner_iterations`` and ``tolerance``
    are as in `var3d`, except that a small problem with a linear H is solved directly. The other
    arguments are as in `ensemble_kalman_filter`.

    Parameters
    ----------
    B : optional
        The static covariance, in any form that `var3d` takes.
    gamma : float, optional
        Its share, from 0 to 1. Give both or neither; with neither, the ensemble is used alone.
    localization : Localization, optional
        Tapers P between the variables, so the places of the observations play no part and R may
        have correlations. The half-width must be at most about a quarter of any period.

    Examples
    --------
    >>> import dalib as da
    >>> model = da.StateSpaceModel(1, 1, Q=0, R=1, prior=da.Ensemble([[-1], [0], [1]]))
    >>> da.hybrid_var3d(model, [8], B=5, gamma=0.5, rng=0).mean.round(3)  # the gain is 3 / 4
    array([[6.]])
    """
    run = Run(
        model, y, members=members, inflation=inflation, store=store, executor=executor, rng=rng
    )
    settings = Settings(
        incremental=incremental,
        iterations=iterations,
        inner_iterations=inner_iterations,
        tolerance=tolerance,
    )
    analyses = _Analyses(run, Blend(run, B, gamma, localization), settings)
    estimate = run.filter(analyses.three_d, 1, progress)
    warn_if_unconverged("hybrid_var3d", analyses.histories)
    return estimate


def var4d_ensemble(
    model: StateSpaceModel,
    y: ArrayLike,
    *,
    members: int | None = None,
    window: int | None = None,
    B: Any = None,
    gamma: float | None = None,
    localization: Localization | None = None,
    inflation: float = 1.0,
    incremental: bool = True,
    iterations: int | None = None,
    inner_iterations: int | None = None,
    tolerance: float = 1e-6,
    store: str = "variances",
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> EnsembleEstimate:
    """Run a 4D-Var for each member, with its own background and perturbed observations (an EDA).

    All share one background covariance, blended and tapered as in `hybrid_var3d` from the members
    at the start of the window. The model's adjoint carries it through the window. Where Q is not
    zero the constraint is weak, and each member's background includes its own model noise, which
    must be additive. The cost is that of N runs of `var4d`.

    The other arguments are those of `hybrid_var3d`.

    Parameters
    ----------
    window : int, optional
        The number of rows in an analysis; all of them by default. Windows do not overlap.
    inflation : float
        Applied once for each window, to the analysed paths.
    executor : concurrent.futures.Executor, optional
        Takes each member's whole minimisation as a task.

    Returns
    -------
    EnsembleEstimate
        ``mean`` has seen the whole of its window, and the forecasts have seen none of it.

    Examples
    --------
    >>> import dalib as da
    >>> model = da.StateSpaceModel(1, 1, Q=0, R=1, prior=da.Ensemble([[-1], [0], [1]]))
    >>> da.var4d_ensemble(model, [4, 5], rng=0).mean.ravel().round(3)
    array([3., 3.])
    """
    run = Run(model, y, members=members, inflation=inflation, store=store, rng=rng)
    require_additive(model, "dynamics", "var4d_ensemble")
    settings = Settings(
        incremental=incremental,
        iterations=iterations,
        inner_iterations=inner_iterations,
        tolerance=tolerance,
    )
    require_sendable((model, B), "model or B", as_executor(executor))
    analyses = _Analyses(run, Blend(run, B, gamma, localization), settings, executor)
    estimate = run.filter(analyses.four_d, run.window_length(window), progress)
    warn_if_unconverged("var4d_ensemble", analyses.histories)
    return estimate


def _analyse(window: Window, settings: Settings) -> tuple[Array, History]:
    background, analysis, history = minimise(window, settings)
    return np.array([background.states[1:], analysis.states[1:]]), history


def _four_d(
    model: StateSpaceModel,
    first: int,
    blend: Blend,
    X: Matrix,
    weights: Weights,
    settings: Settings,
    x: Vector,
    y: Matrix,
    noise: Matrix | None,
) -> tuple[Array, History]:
    """One member's 4D-Var. The window is built here because it could not be sent to a worker."""
    root, weak = blend.root(X[None], first), noise is not None
    window = Window(model, y, first, x, root, weak=weak, errors=noise, weights=weights)
    return _analyse(window, settings)


class _Analyses:
    def __init__(
        self, run: Run, blend: Blend, settings: Settings, executor: Executor | None = None
    ) -> None:
        self.run, self.blend, self.settings, self.executor = run, blend, settings, executor
        self.weights = Weights(run.model.R)
        self.histories: list[History] = []

    def three_d(self, members: Matrix, rows: range) -> list[Outputs]:
        """Forecast, then analyse one row."""
        run, model, k = self.run, self.run.model, rows[0]
        (forecast,) = run.forecast(members, rows)
        if not run.observed(rows):
            return run.unchanged([forecast])
        members, ys = join(forecast.x, forecast.X), self._perturbed(k)
        root = self.blend.root(forecast.X[None], k)
        if (analysis := self._at_once(members, ys, root, k)) is None:
            windows = (
                Window(model, y[None], k, x, root, static=True, weights=self.weights)
                for x, y in zip(members, ys, strict=True)
            )
            analysis = self._paths(_analyse(w, self.settings) for w in windows)[:, 1, 0]
        x, X = run.split(analysis)
        return [run.outputs(forecast, x, run.spread(X), run.inflation)]

    def four_d(self, members: Matrix, rows: range) -> list[Outputs]:
        """Analyse the window that follows ``members``."""
        run, model, first = self.run, self.run.model, rows[0]
        if not run.observed(rows):
            return run.unchanged(run.forecast(members, rows))
        X = run.split(members)[1]
        weak = any(model.Q.variances(k).any() for k in rows)
        noises: Any = [None] * len(members)
        if weak:
            draws = [model.Q._colour(run.rng.standard_normal(members.shape), k) for k in rows]
            noises = np.stack(draws, axis=1)
        ys = np.stack([self._perturbed(k) for k in rows], axis=1)
        shared = partial(_four_d, model, first, self.blend, X, self.weights, self.settings)
        tasks = [partial(shared, *own) for own in zip(members, ys, noises, strict=True)]
        paths = self._paths(run_all(tasks, self.executor))
        outputs = []
        for i, k in enumerate(rows):
            forecast, (x, X) = run.observe(paths[:, 0, i], k), run.split(paths[:, 1, i])
            outputs.append(run.outputs(forecast, x, run.spread(X), run.inflation))
        return outputs

    def _paths(self, results: Iterable[tuple[Array, History]]) -> Array:
        """Each member's background and analysis at each row, (N, 2, rows, n)."""
        paths, histories = zip(*results, strict=True)
        self.histories += histories
        return np.array(paths)

    def _perturbed(self, k: int) -> Matrix:
        """Row ``k`` for each member, (N, p), with centred noise, drawn as the filter draws it."""
        run, N = self.run, len(self.run.start)
        ys = np.tile(run.rows[k], (N, 1))
        if (weight := self.weights(run.rows[k], k)) is not None:
            seen, W = weight.seen, weight.W
            if self.blend.localized:
                white = run.rng.standard_normal(ys.shape)[:, seen]
            else:
                white = run.rng.standard_normal((N, len(W)))
            white -= white.mean(axis=0)
            ys[:, seen] += white / W if W.ndim == 1 else solve_lower(W, white.T).T
        return ys

    def _at_once(self, members: Matrix, ys: Matrix, root: Root, k: int) -> Matrix | None:
        """The minima for a small linear H, or ``None`` if the minimiser must find them."""
        H, p = self.run.model.observation, ys.shape[1]
        weight = self.weights(self.run.rows[k], k)
        if weight is None or not H.is_linear or p * max(p, root.size, members.shape[1]) > _DIRECT:
            return None
        G = root.transpose(H.adjoint(members[0], weight.apply(np.eye(p)).T, k))
        if (L := safe_cholesky(G @ G.T + np.eye(len(G)))) is None:
            return None
        d = weight.apply(H.wrap(ys - H(members, k)))
        return members + solve_lower(L, d.T).T @ solve_lower(L, root.apply(G))
