"""Keep a run from drawing again the random numbers that made its first members."""

import copy
import json
from typing import TypeVar

import numpy as np
from scipy.special import betainc

from dalib.core.ensemble import Ensemble
from dalib.core.inputs import Matrix, Seed, as_generator

Members = TypeVar("Members", bound=Ensemble)

_REMEMBERED = 256  # seeds, the latest of those behind an ensemble
_BY_CHANCE = 1e-7  # for one correlation. A false alarm only changes which numbers are drawn
_DRAWN, _COLUMNS = 50_000, 8  # about how many numbers are drawn, and variables compared, to tell


class Stream:
    """A run's generator. If the prior was made with the same seed, it goes on where that ended."""

    def __init__(self, rng: Seed, prior: object) -> None:
        self.generator = as_generator(rng)
        self._ends = dict(prior._streams) if isinstance(prior, Ensemble) else {}
        starts = {end: start for start, end in self._ends.items()}
        if isinstance(prior, Ensemble) and self._place() not in starts | self._ends:
            past_members(self.generator, prior.members)
        self._start = starts.get(place := self._place(), place)
        if end := self._ends.pop(self._start, None):
            self.generator.bit_generator.state = json.loads(end)

    def sign(self, final: Members) -> Members:
        """Note on a run's last ensemble how far each seed has been used."""
        ends = [*self._ends.items(), (self._start, self._place())]
        final._streams = dict(ends[-_REMEMBERED:])
        return final

    def _place(self) -> str:
        return json.dumps(self.generator.bit_generator.state, default=np.ndarray.tolist)


def past_members(rng: Seed, members: Matrix) -> np.random.Generator:
    """A generator, moved beyond any normal numbers at its start that ``members`` still follow."""
    generator = as_generator(rng)
    N, n = members.shape
    rows, columns = max(_DRAWN // n, 40), _COLUMNS
    while N > 2:
        noise = copy.deepcopy(generator).standard_normal((min(N, rows), n))
        r = _directions(members[:rows, :columns]).T @ _directions(noise[:, :columns])
        if not betainc(len(noise) / 2 - 1, 0.5, max(1 - (r * r).max(), 0)) < _BY_CHANCE:
            break
        generator.standard_normal((N, n))
    return generator


def _directions(columns: Matrix) -> Matrix:
    with np.errstate(all="ignore"):
        centred = columns - columns.mean(axis=0)
        return np.nan_to_num(centred / np.linalg.norm(centred, axis=0), posinf=0, neginf=0)
