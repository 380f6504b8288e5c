"""The one kind of result that every method returns."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dalib.core.angles import as_angles
from dalib.core.inputs import Array, Locked, as_array, lock_arrays


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Locked):
    """A method's estimate of the state at each row of ``y``. Its arrays are read-only.

    What a method does not compute, or was told not to store, is ``None``. To test a filter of your
    own with `dalib.diagnostics`, make one from the arrays that you have.

    Attributes
    ----------
    mean, var : (T, n)
        The analysis and its error variances.
    cov : (T, n, n)
        The analysis error covariance.
    forecast_mean, forecast_var : (T, n)
    forecast_cov : (T, n, n)
        The same before row k was used.
    innovation : (T, p)
        ``y`` minus its forecast. NaN exactly where ``y`` was missing.
    innovation_var : (T, p)
    innovation_cov : (T, p, p)
        The predicted covariance of the innovation, for missing entries too.
    gain : (T, n, p)
        The columns of missing entries are zero.
    log_likelihood_terms : (T,)
        log p(y[k] | earlier rows); zero for a row with no observation.
    final
        The belief after the last row. ``model.replace(prior=estimate.final)`` continues the run.
    angles : tuple of int
        The variables that wrap at ±π.
    """

    mean: Array
    var: Array | None = None
    cov: Array | None = None
    forecast_mean: Array | None = None
    forecast_var: Array | None = None
    forecast_cov: Array | None = None
    innovation: Array | None = None
    innovation_var: Array | None = None
    innovation_cov: Array | None = None
    gain: Array | None = None
    log_likelihood_terms: Array | None = None
    final: Any = None
    angles: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for field in fields(Estimate):
            value = getattr(self, field.name)
            if field.name not in ("final", "angles") and not isinstance(value, np.ndarray | None):
                vars(self)[field.name] = as_array(value, field.name, missing=True)
        vars(self)["angles"] = as_angles(self.angles)
        lock_arrays(self)

    @property
    def std(self) -> Array | None:
        """The standard deviations of the analysis errors, (T, n)."""
        return None if self.var is None else np.sqrt(self.var)

    @property
    def log_likelihood(self) -> Any:
        """log p(y), a float; for a batch, one for each series."""
        if self.log_likelihood_terms is None:
            return None
        total = self.log_likelihood_terms.sum(axis=-1)
        return total if total.ndim else float(total)

    def _remark(self) -> str:
        """What else a reader of the summary should know about how the run went."""
        return ""

    def __repr__(self) -> str:
        *batch, T, n = self.mean.shape if self.mean.ndim > 1 else (self.mean.size, 1)
        summary = "".join(f"{size} series, " for size in batch) + f"{T} steps, n = {n}"
        if isinstance(self.log_likelihood, float):
            summary += f", log-likelihood {self.log_likelihood:.7g}"
        summary += self._remark()
        names = (field.name for field in fields(self) if field.name != "angles")
        held = (name for name in names if getattr(self, name) is not None)
        return f"<{type(self).__name__}: {summary}; holds {', '.join(held)}>"
