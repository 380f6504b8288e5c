"""The course's machinery: exercise checks, the grader, the command line and the book build.

Students call ``check``. A teacher writes further checks with ``exercise``, ``CheckFailed`` and the
functions of ``dalib.course.compare``. Lectures read long experiments with ``studies.table``. The
other modules are internal.
"""

from dalib.course.errors import CheckFailed
from dalib.course.exercises import check, exercise
from dalib.old_paths import keep_old_paths

keep_old_paths("course")

__all__ = ["CheckFailed", "check", "exercise"]
