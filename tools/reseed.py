"""Run the lectures and solutions with every seed replaced, and list the assertions that fail.

A replacement changes each seed that reaches ``numpy.random.default_rng``, and keeps equal seeds
equal. Cells tagged ``chosen-example`` keep their seeds. The exercises' checks are left out, since
a statement fixes its seed. The exit status is 1 if a cell raises or over 1% of assertions fail.
"""

import argparse
import ast
import contextlib
import io
import multiprocessing
import os
import secrets
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np

from dalib.course.book.execution import read_notebook
from dalib.course.environment import ONE_THREAD, default_jobs
from tools.pages import label, notebooks, tags

MOST_FAILING = 0.01
CHOSEN = "chosen-example"


@dataclass
class Run:
    """One notebook under one replacement. An assertion in a loop counts once."""

    page: Path
    replacement: int
    held: dict[str, bool] = field(default_factory=dict)
    error: str = ""
    printed: str = ""
    seconds: float = 0.0


class _Recorded(ast.NodeTransformer):
    """Turns ``assert test`` into a call that notes the outcome, so that the cell goes on."""

    def __init__(self, cell: int) -> None:
        self.cell = cell

    def visit_Assert(self, node: ast.Assert) -> ast.Expr:
        place = f"cell {self.cell}, line {node.lineno}: {ast.unparse(node.test)}"
        call = ast.Call(ast.Name("_note", ast.Load()), [ast.Constant(place), node.test], [])
        return ast.copy_location(ast.Expr(call), node)


def replaced_seeds(replacement: int) -> contextlib.AbstractContextManager[Any]:
    """While this is open, each seed gives another stream."""
    original = np.random.default_rng

    def default_rng(seed: Any = None) -> np.random.Generator:
        if isinstance(seed, np.random.Generator | np.random.BitGenerator | None):
            return original(seed)
        if not isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(seed)
        key = (replacement, *seed.spawn_key)
        return original(np.random.SeedSequence(seed.entropy, spawn_key=key))

    return mock.patch("numpy.random.default_rng", default_rng)


def _discard(figure: Any, *args: Any, **options: Any) -> bytes:
    plt.close(figure)
    return b""


def run(page: Path, replacement: int) -> Run:
    """Run a notebook in this process, with every frame of its sliders but no pixels."""
    result, printed, start = Run(page, replacement), io.StringIO(), time.process_time()

    def note(place: str, outcome: Any) -> None:
        result.held[place] = bool(outcome) and result.held.get(place, True)

    namespace = {"__name__": "__main__", "_note": note}
    with (
        contextlib.chdir(page.parent),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        mock.patch.dict(os.environ, DALIB_STATIC="1"),
        mock.patch("dalib.viz.display.encode", _discard),
        mock.patch("dalib.viz.display.display"),
        mock.patch("dalib.viz.sliders.display"),
    ):
        for number, cell in enumerate(read_notebook(page).cells):
            if cell.cell_type != "code" or "check" in tags(cell):
                continue
            tree, seeds = ast.parse(cell.source), replaced_seeds(replacement)
            if CHOSEN in tags(cell):
                seeds = contextlib.nullcontext()
            else:
                tree = ast.fix_missing_locations(_Recorded(number).visit(tree))
            try:
                with seeds:
                    exec(compile(tree, f"cell {number}", "exec"), namespace)
            except Exception as error:
                if "raises-exception" not in tags(cell):
                    result.error = f"cell {number}: {traceback.format_exception_only(error)[-1]}"
                    break
    result.printed, result.seconds = printed.getvalue(), time.process_time() - start
    return result


def run_all(pages: Sequence[Path], replacements: Sequence[int], jobs: int) -> Iterator[Run]:
    """Each notebook under each replacement, in a process of its own."""
    os.environ.update(ONE_THREAD, MPLBACKEND="Agg")
    context: Any = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
    context.set_forkserver_preload(["tools.pages", "dalib.viz", "dalib.symbolic", "pandas"])
    with ProcessPoolExecutor(jobs, context, max_tasks_per_child=1) as pool:
        started = [pool.submit(run, page, number) for page in pages for number in replacements]
        yield from (future.result() for future in started)


def verdict(runs: Sequence[Run]) -> tuple[bool, str]:
    """Whether the runs meet the standard, and the report that says why."""
    failures = defaultdict(list)
    for item in runs:
        places = [f"fails {place}" for place, held in item.held.items() if not held]
        for place in places + ([f"raises in {item.error.strip()}"] if item.error else []):
            failures[f"{item.page.parent.name}/{item.page.name} {place}"].append(item.replacement)
    lines = [f"{place}\n    under {numbers}" for place, numbers in failures.items()]
    outcomes = [held for item in runs for held in item.held.values()]
    failed, raised = outcomes.count(False), sum(bool(item.error) for item in runs)
    share = failed / max(len(outcomes), 1)
    lines.append(
        f"{failed} of {len(outcomes)} assertions failed ({share:.2%}), "
        f"and a cell raised in {raised} of {len(runs)} runs."
    )
    return share <= MOST_FAILING and not raised, "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.reseed", description=__doc__)
    parser.add_argument("pages", nargs="*", help="parts of names, such as 09_ or lecture")
    parser.add_argument("--times", type=int, default=3, help="how many replacements (default: 3)")
    parser.add_argument("--first", type=int, help="the first one's number (default: at random)")
    parser.add_argument("--jobs", type=int, default=default_jobs(), help="runs at a time")
    parser.add_argument("--show", action="store_true", help="show what the cells print")
    args = parser.parse_args()
    first = secrets.randbelow(10**6) if args.first is None else args.first
    if args.times < 1 or args.jobs < 1 or first < 0:
        parser.error("--times and --jobs count from 1, and --first from 0")
    known = [page for page in notebooks() if page.stem != "exercises"]
    for part in args.pages:
        if not any(part in label(page) for page in known):
            parser.error(f"no lecture or solutions has {part!r} in its name")
    pages = [page for page in known if any(part in label(page) for part in args.pages or [""])]
    print(f"To repeat this run, pass --first {first} --times {args.times}", flush=True)
    runs = []
    for item in run_all(pages, range(first, first + args.times), args.jobs):
        runs.append(item)
        count = f"{sum(item.held.values())} of {len(item.held)} hold"
        print(f"{label(item.page)} under {item.replacement}: {count}, {item.seconds:.0f} s")
        print(item.printed if args.show else "", end="", flush=True)
    passed, report = verdict(runs)
    print(report)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
