"""Four ways to draw N parents from weights that sum to one. Each returns their indices."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from dalib.core.inputs import Array, Vector

Scheme = Callable[[Vector, int, Generator], Array]


def owners(w: Vector, pointers: Vector) -> Array:
    """Lay the weights end to end on (0, 1], and find whose piece each pointer hits."""
    ends = np.cumsum(w)
    return np.searchsorted(ends / ends[-1], pointers)  # the last end is exactly 1


def multinomial(w: Vector, N: int, rng: Generator) -> Array:
    return owners(w, np.sort(1 - rng.random(N)))


def stratified(w: Vector, N: int, rng: Generator) -> Array:
    return owners(w, (np.arange(1, N + 1) - rng.random(N)) / N)


def systematic(w: Vector, N: int, rng: Generator) -> Array:
    return owners(w, (np.arange(1, N + 1) - rng.random()) / N)


def residual(w: Vector, N: int, rng: Generator) -> Array:
    copies = (N * w * (1 + 1e-14)).astype(int)  # round-off must not turn 1 into 0
    if rest := N - copies.sum():
        extra = multinomial(np.maximum(N * w - copies, 0), rest, rng)
        copies += np.bincount(extra, minlength=len(w))
    return np.repeat(np.arange(len(w)), copies)


def systematic_by_counting(w: Vector, N: int, rng: Generator) -> Array:
    """`systematic` with no search: the pointers up to an end c number floor(N c + u)."""
    # In fixed point, since NumPy accumulates integers exactly and several times faster.
    bits = 62 - N.bit_length()
    ends = np.multiply(w, float(N << bits), out=np.empty(len(w), np.int64), casting="unsafe")
    ends[w.argmax()] += (N << bits) - ends.sum()  # the last end is exactly N
    ends[0] += int(rng.random() * 2**bits)
    np.cumsum(ends, out=ends)
    ends >>= bits
    # The owner of pointer j, from 0, is the number of pieces that end with j pointers or fewer.
    pieces = np.bincount(ends)[:N]
    return np.cumsum(pieces, out=pieces)


SCHEMES: dict[str, Scheme] = {
    "systematic": systematic_by_counting,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}
