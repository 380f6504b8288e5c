"""Compute the tables of the book's long experiments again, in dalib/course/studies/tables."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd

from dalib.course.environment import default_jobs
from dalib.course.studies import TABLES, studies


def _row(name: str, case: dict[str, Any]) -> dict[str, Any]:
    return studies()[name].row(case)


def main() -> None:
    known = studies()
    parser = argparse.ArgumentParser(prog="python -m tools.studies", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--jobs", type=int, default=default_jobs(), help="runs at a time")
    args = parser.parse_args()
    if unknown := sorted(set(args.names) - set(known)):
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(known)}")
    for name in (name for name in known if name in args.names or not args.names):
        start, cases = time.perf_counter(), list(known[name].cases())
        with ProcessPoolExecutor(args.jobs) as pool:
            rows = pd.DataFrame(pool.map(_row, [name] * len(cases), cases))
        rows.to_csv(TABLES / f"{name}.csv", index=False, float_format="%.6g", lineterminator="\n")
        print(f"{name}: {len(rows)} runs in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
