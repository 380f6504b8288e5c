"""What the hybrids share: their options, and the cycle over windows."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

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
from dalib.ensemble.anomalies import rotated
from dalib.ensemble.filter import REMEDY
from dalib.ensemble.finite_size import as_inflation
from dalib.ensemble.forecast import first_members, on_executor
from dalib.ensemble.localization import as_localization
from dalib.ensemble.outputs import Forecast, Outputs, finite_split, observe, row_outputs
from dalib.ensemble.result import EnsembleEstimate, ensemble_shapes
from dalib.ensemble.whitening import Whitener

Belief = TypeVar("Belief")
Result = TypeVar("Result")


class HybridRun:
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
        return finite_split(self.model.dynamics, members)

    def observe(self, members: Matrix, k: int) -> Forecast:
        """The ensemble ``members``, seen at row ``k``."""
        return observe(self.model, members, self.rows[k], k)[0]

    def forecast(self, members: Matrix, window: range) -> list[Forecast]:
        """Take the members through the rows of ``window``, each with its own noise."""
        forecasts = []
        for k in window:
            members = self.model.advance(members, k, rng=self.rng)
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
        return row_outputs(self.model, forecast, x, X, factor, self.store)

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
