"""Bayes' rule for weighted particles."""

import numpy as np

from dalib.core.inputs import Vector


# The book shows this function, and its page is narrower than this file.
# fmt: off
def reweight(
    log_w: Vector | float, log_fit: Vector
) -> tuple[Vector, Vector, float]:
    """Bayes' rule: the new weights ω, their logs, and the log evidence."""
    log_w = log_w + log_fit
    peak = log_w.max()
    log_w -= peak  # the largest becomes 1, so they cannot all underflow
    w = np.exp(log_w)
    total = w.sum()
    w /= total
    log_w -= np.log(total)
    return w, log_w, peak + np.log(total)
# fmt: on


def effective_size(w: Vector) -> float:
    """The number of equally weighted particles that these weights are worth."""
    return 1 / (w @ w)
