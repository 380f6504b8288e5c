"""Twin experiments over methods, settings and seeds, gathered in one table.

Read ``plan.py``, which has `sweep`, first. ``runs.py`` makes and scores one run, and ``table.py``
holds the result.
"""

from dalib.experiments.plan import sweep
from dalib.experiments.table import Table

__all__ = ["Table", "sweep"]
