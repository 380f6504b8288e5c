"""The result of fitting a model's parameters to data."""

from dataclasses import dataclass

import numpy as np

from dalib.core.inputs import Locked, Matrix, Vector, lock_arrays
from dalib.core.model import StateSpaceModel


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Locked):
    """A model fitted to data. What a method does not compute is ``None``.

    Attributes
    ----------
    model : StateSpaceModel
        The fitted model, ready for any filter or smoother.
    converged : bool
        Whether a maximum was reached. If not, there was a warning too.
    history : (iterations + 1,)
        The log-likelihood at the start and after each iteration.
    parameters : (m,)
    cov : (m, m)
        The parameters' covariance: the inverse of the log-likelihood's negated Hessian.
    """

    model: StateSpaceModel
    converged: bool
    history: Vector
    parameters: Vector | None = None
    cov: Matrix | None = None

    def __post_init__(self) -> None:
        lock_arrays(self)

    @property
    def log_likelihood(self) -> float:
        """log p(y) under the fitted model."""
        return float(self.history[-1])

    @property
    def iterations(self) -> int:
        """The number of iterations taken."""
        return len(self.history) - 1

    @property
    def standard_errors(self) -> Vector | None:
        """The standard errors of the parameters, (m,)."""
        return None if self.cov is None else np.sqrt(self.cov.diagonal())

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        text = f"{state} after {self.iterations} iterations"
        text += f", log-likelihood {self.log_likelihood:.7g}"
        if self.parameters is not None and self.standard_errors is not None:
            pairs = zip(self.parameters, self.standard_errors, strict=True)
            text += "; parameters " + ", ".join(f"{a:.6g} ± {b:.3g}" for a, b in pairs)
        return f"<Fit: {text}>"
