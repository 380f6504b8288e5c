"""Bayes' rule for weighted particles."""

import numpy as np

from dalib.core.inputs import Vector


# The book shows this function, and its page is narrower than this file.
# fmt: off
def reweight(
    log_omega: Vector | float, log_fit: Vector
) -> tuple[Vector, Vector, float]:
    """Bayes' rule: the new weights, their logs, and the log evidence."""
    log_omega = log_omega + log_fit
    peak = log_omega.max()
    log_omega -= peak  # the largest becomes 1, so they cannot all underflow
    omega = np.exp(log_omega)
    total = omega.sum()
    omega /= total
    log_omega -= np.log(total)
    return omega, log_omega, peak + np.log(total)
# fmt: on


def effective_size(omega: Vector) -> float:
    """The number of equally weighted particles that these weights are worth."""
    return 1 / (omega @ omega)
