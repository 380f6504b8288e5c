"""The best linear unbiased estimate."""

from typing import Any

from numpy.typing import ArrayLike

from dalib.bayes.updates import analyse
from dalib.core.covariance import as_covariance
from dalib.core.gaussian import Gaussian, as_gaussian, computed_gaussian
from dalib.core.inputs import as_vector
from dalib.core.memory import require_memory
from dalib.core.model import bind


def blue(prior: Gaussian, y: ArrayLike, H: Any, R: ArrayLike) -> Gaussian:
    """Combine a prior with observations ``y = H x + noise``.

    This is the best linear unbiased estimate, and for Gaussian errors the exact posterior.

    In equations::

        K = P Hᵀ (H P Hᵀ + R)⁻¹
        xᵃ = x + K (y − H x),    Pᵃ = (I − K H) P (I − K H)ᵀ + K R Kᵀ

    Parameters
    ----------
    prior : Gaussian
        The belief about the n variables. Its covariance may be singular.
    y : scalar or (p,)
        NaN marks an entry that was not observed.
    H : scalar, (p, n), sparse matrix, LinearOperator or linear Operator
    R : scalar, (p,) or (p, p)
        The covariance of the noise. It may be singular.

    See Also
    --------
    optimal_interpolation, kalman_filter, var3d_analysis

    References
    ----------
    - Aitken (1935). On least squares and linear combination of observations. Proceedings of the
      Royal Society of Edinburgh 55.

    Examples
    --------
    >>> posterior = blue(Gaussian(20, 4), y=23, H=1, R=2)
    >>> posterior.mean, posterior.var.round(3)
    (array([22.]), array([1.333]))
    """
    x = as_gaussian(prior, "prior").mean
    operator, p = bind(H, "H", x)
    if operator._linear is None or operator._linear.steps is not None:
        raise ValueError(
            "H is a function or a stack; expected one matrix. Linearise a function first, "
            "with Operator(f).jacobian(prior.mean)"
        )
    d = operator.wrap(as_vector(y, "y", p, missing=True) - operator(x))
    noise = as_covariance(R, "R", p)
    require_memory(
        [(len(x), len(x)), (p, p)] * 4, "optimal_interpolation keeps only means and variances"
    )
    analysis = analyse(x, prior.cov, d, operator.jacobian(x), noise.matrix())
    return computed_gaussian(analysis.mean, analysis.cov)
