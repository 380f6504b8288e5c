"""The course's machinery: exercise checks, the grader, the command line and the book build.

Students call ``check``. A teacher writes further checks with ``exercise``, ``CheckFailed`` and the
functions of ``dalib.course.compare``. Lectures read long experiments with ``studies.table``. The other
modules are internal.
"""

from dalib.course.exercises import check, exercise
from dalib.course.verdicts import CheckFailed

__all__ = ["CheckFailed", "check", "exercise"]
