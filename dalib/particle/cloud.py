"""The particles between two rows: how they start, are renewed, and are handed back."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dalib.core.ensemble import Ensemble
from dalib.core.gaussian import Gaussian
from dalib.core.inputs import Array, Matrix, Vector, as_count, read_only
from dalib.core.memory import keep_freed_memory, require_memory
from dalib.core.operator import Operator
from dalib.particle.moments import cloud_root
from dalib.particle.resampling import Scheme
from dalib.particle.weights import effective_size, reweight


class Cloud(NamedTuple):
    """Particles (N, n), their weights, the logarithms of those, and the effective sample size."""

    x: Matrix
    w: Vector
    log_w: Vector | float
    effective: float


class FinalEnsemble(Ensemble):
    """Remembers the log weights too, so that a continued run loses none to underflow."""

    def __init__(self, cloud: Cloud, angles: Sequence[int]) -> None:
        super().__init__(cloud.x, angles=angles)
        self._weights = read_only(cloud.w)
        self._cloud = cloud._replace(x=self.members)


def equally_weighted(x: Matrix) -> Cloud:
    N = len(x)
    return Cloud(x, _equal_weights(N), -np.log(N), N)


@lru_cache(maxsize=1)
def _equal_weights(N: int) -> Vector:
    return read_only(np.full(N, 1 / N))


def weighted(x: Matrix, w: Vector, log_w: Vector) -> Cloud:
    # Round-off must not decide whether equal weights are resampled under a threshold of 1.
    effective = effective_size(w)
    return Cloud(x, w, log_w, len(w) if effective > len(w) * (1 - 1e-12) else effective)


def surviving(cloud: Cloud, left: Array) -> Cloud:
    """The cloud with all its weight on the particles ``left``."""
    log_fit = np.full(len(cloud.x), -np.inf)
    log_fit[left] = 0.0
    return weighted(cloud.x, *reweight(cloud.log_w, log_fit)[:2])


def cloud_size(prior: Gaussian | Ensemble, particles: Any) -> int:
    """Check the user's ``particles``."""
    if particles is None:
        if not isinstance(prior, Ensemble):
            raise ValueError(
                "particles is not given; expected their number, "
                "unless the model's prior is a dalib.Ensemble"
            )
        return len(prior.members)
    return as_count(particles, "particles", least=2)


def first_cloud(prior: Gaussian | Ensemble, N: int, rng: np.random.Generator) -> Cloud:
    """N draws from a Gaussian, or the members of an ensemble, however many they are."""
    require_memory([(6, N, len(prior.mean) + 1)], "use fewer particles")
    keep_freed_memory(4 * N * (len(prior.mean) + 1))
    if isinstance(prior, Gaussian):
        return equally_weighted(prior.sample(N, rng=rng))
    if isinstance(prior, FinalEnsemble):
        return prior._cloud
    if prior.weights is None:
        return equally_weighted(prior._unwrapped())
    with np.errstate(divide="ignore"):
        return weighted(prior._unwrapped(), prior.weights, np.log(prior.weights))


def renewed(
    cloud: Cloud, N: int, draw: Scheme, jitter: float, state: Operator, rng: np.random.Generator
) -> Cloud:
    """Resample N particles, and move the copies apart. ``state`` knows which are angles."""
    x = cloud.x.take(draw(cloud.w, N, rng), axis=0, mode="clip")  # "clip" checks least
    if jitter:
        L = cloud_root(cloud.x, cloud.w, state)
        bandwidth = jitter * N ** (-1 / (len(L) + 4))
        x = state.wrap(x + rng.standard_normal((N, L.shape[1])) @ (bandwidth * L).T)
    return equally_weighted(x)
