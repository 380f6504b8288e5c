"""What the hybrids share: their options, the view of an ensemble at one row, and the windows."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dalib.core.cycle import Shapes, cycle
from dalib.core.ensemble import Ensemble
from dalib.core.errors import ConvergenceWarning
from dalib.core.inputs import (
    Array,
    Matrix,
    Seed,
    Vector,
    as_count,
    as_flag,
    as_generator,
)
from dalib.core.matrix_algebra import decorrelate
from dalib.core.memory import require_memory
from dalib.core.model import observations_for
from dalib.core.simulation import noisy_step
from dalib.ensemble.anomalies import rotated
from dalib.ensemble.filter import REMEDY
from dalib.ensemble.finite_size import as_inflation
from dalib.ensemble.forecast import first_members, on_executor
from dalib.ensemble.localization import as_localization
from dalib.ensemble.result import EnsembleEstimate, ensemble_shapes
from dalib.ensemble.updates import join
from dalib.ensemble.whitening import Whitener, split_outputs

Belief = TypeVar("Belief")
Result = TypeVar("Result")
Outputs = dict[str, Any]


class Forecast(NamedTuple):
    """An ensemble at row ``k``: its centre and anomalies, and how it meets the observations."""

    k: int
    x: Vector
    X: Matrix
    Y: Matrix  # not whitened
    d: Vector  # NaN where y is missing


class Run:
    """One call of a hybrid method, with the arguments that they share checked."""

    def __init__(
        self,
        model: Any,
        y: Any,
        *,
        members: Any,
        inflation: Any,
        store: str,
        rng: Seed,
        rotate: Any = False,
        localization: Any = None,
        executor: Any = None,
        finite_size: bool = False,
    ) -> None:
        self.rows, self.rng = observations_for(model, y), as_generator(rng)
        self.model, self.store = on_executor(model, executor), store
        self.localization = as_localization(localization, model.n, model.p)
        self._whiten = Whitener(model.R, local=localization is not None)
        for k in range(model.R.steps or 1):
            if not (
                model.R.values if model.R.is_diagonal else decorrelate(model.R.matrix(k))[1]
            ).all():
                raise ValueError(
                    "R is singular, but a cost function weighs the observations by its inverse. "
                    "Give R positive variances, or use ensemble_kalman_filter"
                )
        self.inflation, self.finite_size = as_inflation(
            inflation, local=localization is not None, inferable=finite_size
        )
        self.rotate = as_flag(rotate, "rotate")
        self.start = first_members(model.prior, members, self.rng)
        self.shapes = ensemble_shapes(len(self.start), model.n, model.p, store)
        self.unsettled: list[int] = []

    def window_length(self, window: int | None) -> int:
        """Check a user's ``window``, and that the members' paths through one fit in memory."""
        (T, p), (N, n) = self.rows.shape, self.start.shape
        length = T if window is None else min(as_count(window, "window"), T)
        require_memory([(6, length, N, n + p)], "give a shorter window, or fewer members")
        return length

    def split(self, members: Matrix) -> tuple[Vector, Matrix]:
        """The mean and the scaled anomalies of states."""
        x, X = split_outputs(self.model.dynamics, members)
        if not np.isfinite(np.vecdot(X, X)).all():
            raise FloatingPointError("the forecast is no longer finite")
        return x, X

    def observe(self, members: Matrix, k: int) -> Forecast:
        """The ensemble ``members``, seen at row ``k``."""
        x, X = self.split(members)
        H = self.model.observation
        predicted, Y = split_outputs(H, H(join(x, X) if self.model.dynamics.angles else members, k))
        if not np.isfinite(np.vecdot(Y, Y)).all():
            raise FloatingPointError("the forecast of the observations is no longer finite")
        return Forecast(k, x, X, Y, H.wrap(self.rows[k] - predicted))

    def forecast(self, members: Matrix, window: range) -> list[Forecast]:
        """Take the members through the rows of ``window``, each with its own noise."""
        forecasts = []
        for k in window:
            members = noisy_step(self.model, members, k, self.rng)
            forecasts.append(self.observe(members, k))
        return forecasts

    def observed(self, window: range) -> bool:
        """Whether any entry of these rows is present."""
        return not np.isnan(self.rows[window.start : window.stop]).all()

    def whiten(self, Y: Matrix, d: Vector, k: int) -> tuple[Matrix, Vector]:
        """R^(-1/2) times Y and d. What is missing is left out, or is zero under localisation."""
        if (white := self._whiten(d, Y, d, k)) is not None:
            return white.Y, white.d
        size = 0 if self.localization is None else len(d)
        return np.zeros((size, Y.shape[1])), np.zeros(size)

    def stack(self, forecasts: Sequence[Forecast]) -> tuple[Matrix, Vector]:
        """The whitened Y and d of several rows, one above another."""
        Y, d = zip(*(self.whiten(f.Y, f.d, f.k) for f in forecasts), strict=True)
        return np.vstack(Y), np.concatenate(d)

    def spread(self, X: Matrix) -> Matrix:
        """Inflate and rotate the anomalies of an analysis."""
        X = self.inflation * X
        return rotated(X, self.rng) if self.rotate else X

    def outputs(self, forecast: Forecast, x: Vector, X: Matrix, factor: float) -> Outputs:
        """What is kept of a row whose analysis has the mean ``x`` and the anomalies ``X``."""
        k, xf, Xf, Y, d = forecast
        x, R = self.model.dynamics.wrap(x), self.model.R
        outputs = {
            "members": join(x, X),
            "mean": x,
            "var": np.vecdot(X, X),
            "forecast_members": join(xf, Xf),
            "forecast_mean": xf,
            "forecast_var": np.vecdot(Xf, Xf),
            "innovation": d,
            "innovation_var": np.vecdot(Y, Y) + R.variances(k),
            "inflation": factor,
        }
        if self.store == "all":
            S = Y @ Y.T + R.matrix(k)
            outputs |= {"cov": X @ X.T, "forecast_cov": Xf @ Xf.T, "innovation_cov": S}
        return outputs

    def unchanged(self, forecasts: Sequence[Forecast]) -> list[Outputs]:
        """The outputs of rows in which nothing was observed."""
        return [self.outputs(f, f.x, f.X, 1.0) for f in forecasts]

    def filter(
        self, analyse: Callable[[Matrix, range], list[Outputs]], length: int, progress: bool
    ) -> EnsembleEstimate:
        """Cycle ``analyse(members, window)`` over windows that do not overlap."""

        def step(members: Matrix, window: range) -> tuple[Matrix, list[Outputs]]:
            outputs = analyse(members, window)
            return outputs[-1]["members"], outputs

        def finish(kept: dict[str, Array], members: Matrix) -> EnsembleEstimate:
            return EnsembleEstimate(**kept, final=Ensemble(members))

        return self.windows(step, self.start, length, self.shapes, finish, progress)

    def windows(
        self,
        step: Callable[[Belief, range], tuple[Belief, list[Outputs]]],
        belief: Belief,
        length: int,
        shapes: Shapes,
        finish: Callable[[dict[str, Array], Belief], Result],
        progress: bool,
    ) -> Result:
        """`cycle`, for a ``step`` that takes ``length`` rows at once and has outputs for each."""
        T = len(self.rows)
        waiting: list[Outputs] = []

        def row(belief: Belief, k: int) -> tuple[Belief, Outputs]:
            if k % length == 0:
                belief, waiting[:] = step(belief, range(k, min(k + length, T)))
                # A window fails as a whole, so that a partial result ends where its belief does.
                if not all(np.isfinite(o["mean"] + o["var"]).all() for o in waiting):
                    raise FloatingPointError("the analysis is no longer finite")
            return belief, waiting[k % length]

        return cycle(row, belief, T, shapes, finish, remedy=REMEDY, progress=progress)

    def warn_if_unsettled(self, advice: str) -> None:
        """Report, once for a whole run, the analyses whose minimisation had not converged."""
        if rows := self.unsettled:
            warnings.warn(
                f"the minimisation did not converge in {len(rows)} of the analyses, first at row "
                f"{rows[0]}. {advice}",
                ConvergenceWarning,
                stacklevel=3,
            )
