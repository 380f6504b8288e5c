"""What methods raise beyond ``ValueError``, and what they warn with."""

import inspect
import warnings
from typing import Any


class DivergenceError(ArithmeticError):
    """A run blew up.

    Attributes
    ----------
    step : int
        The row of ``y`` at which it did; for an inversion, the update.
    partial
        What the call would have returned for the rows before ``step``. Any other exception that
        stops a run, Ctrl-C included, is given this too, and a ``resume()`` that carries on.
    """

    def __init__(self, message: str, step: int, partial: Any) -> None:
        super().__init__(message, step, partial)  # all in args, so that the error pickles
        self.step = step
        self.partial = partial

    def __str__(self) -> str:
        return str(self.args[0])


class StepFailed(ValueError):
    """One step cannot be taken. Within a run this becomes a ``DivergenceError``."""


class ResultWarning(UserWarning):
    """A method has returned a result, but there is reason to doubt it.

    Every warning of this package is one. Collapsed weights, dropped members and a grid that is too
    small or too coarse give it directly.
    """


class ConvergenceWarning(ResultWarning, RuntimeWarning):
    """An iteration stopped short of its goal."""


class RoundOffWarning(ResultWarning):
    """A result has lost most of its digits."""


def warn(message: str, category: type[Warning] = ResultWarning) -> None:
    """Warn, pointing at the line that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("dalib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
