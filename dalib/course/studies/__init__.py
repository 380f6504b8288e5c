"""Experiments that take too long for a lecture, with their results.

A chapter's module here holds ``STUDIES``, a dict from names such as ``"19-contest"`` to a `Study`.
``tables/`` holds the result of each, and ``make studies ARGS=19-contest`` computes it again.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

__all__ = ["table"]

TABLES = Path(__file__).with_name("tables")


@dataclass(frozen=True)
class Study:
    """A list of independent runs, each of which gives one row of a table.

    ``cases()`` gives each run's settings and seed, as a dict of numbers and strings, and
    ``run(**case)`` gives its scores. ``cases`` may read the table of a study listed before it,
    which is how the runs that score a method take its settings from the runs that tuned it.
    """

    cases: Callable[[], Iterable[Mapping[str, Any]]]
    run: Callable[..., Mapping[str, Any]]

    def row(self, case: Mapping[str, Any]) -> dict[str, Any]:
        """One run's settings and scores."""
        return {**case, **self.run(**case)}


def studies() -> dict[str, Study]:
    """Every study, by name."""
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    modules = (importlib.import_module(f"{__name__}.{name}") for name in names)
    return {name: study for module in modules for name, study in module.STUDIES.items()}


def table(name: str) -> pd.DataFrame:
    """The stored results of one of the book's long experiments, with a row for each run.

    Parameters
    ----------
    name : str
        The chapter's number, a hyphen and a name, as the lecture gives it.
    """
    known = sorted(path.stem for path in TABLES.glob("*.csv"))
    if name not in known:
        raise ValueError(f"there is no table {name!r}; expected one of {', '.join(known)}")
    return pd.read_csv(TABLES / f"{name}.csv")
