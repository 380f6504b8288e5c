"""The grader's code inside the kernel. It guards against accidents and is no sandbox."""

import ast
import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from IPython.core.interactiveshell import InteractiveShell

import dalib.course
from dalib.course import exercises
from dalib.course.errors import CheckFailed, NotAnswered
from dalib.course.grading.catalogue import load_chapter
from dalib.course.grading.marks import Status

_EXERCISES: dict[str, exercises.Exercise] = {}
_MISSING_MODULES: set[str] = set()


def prepare(chapter: str, own_checks: str | None) -> None:
    """Make the kernel fit to run a stranger's notebook unattended."""
    shell: Any = InteractiveShell.instance()
    # Read now, so that no file which the notebook writes can stand in for the teacher's.
    loaded = load_chapter(chapter, Path(own_checks) if own_checks else None)
    _EXERCISES.update({item.id: item for item in loaded.exercises})
    # The grader runs the checks itself. The student's calls would only cut their cells short.
    dalib.course.check = exercises.check = _ignore
    # A notebook's set-up lines must not install packages on the teacher's machine.
    for magic in ("pip", "conda", "mamba", "micromamba", "uv", "matplotlib"):
        shell.register_magic_function(_ignore, magic_name=magic)
    shell.system = _ignore
    shell.ask_exit = sys.exit  # exit() ends its cell and not the kernel
    shell.ast_transformers.append(_OptionalImports())
    # Nobody reads the output, and there may be no end to it.
    shell.ast_node_interactivity = "none"
    shell.InteractiveTB.set_mode("Minimal")
    shell.display_pub.publish = shell.display_pub.clear_output = _ignore
    sys.stdout = sys.stderr = open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
    for descriptor in (1, 2):
        os.dup2(sys.stdout.fileno(), descriptor)


def judge(exercise_id: str, verdict_file: str) -> None:
    """Run one check on the notebook's variables, and write its status and message to a file."""
    try:
        _EXERCISES[exercise_id].run(InteractiveShell.instance().user_ns)
    except CheckFailed as refusal:
        status = Status.UNANSWERED if isinstance(refusal, NotAnswered) else Status.FAILED
        message = f"{refusal.verdict}: {refusal}"
        if _MISSING_MODULES:
            message += f" (Not installed for marking: {', '.join(sorted(_MISSING_MODULES))}.)"
    else:
        status, message = Status.PASSED, ""
    Path(verdict_file).write_text(json.dumps([status, message]))


def _ignore(*args: Any, **kwargs: Any) -> None:
    return None


class _OptionalImports(ast.NodeTransformer):
    """Let a cell go on past an import of something that only the student has, such as Colab."""

    def visit_Module(self, node: ast.Module) -> ast.Module:
        guard = ast.parse(f"__import__('sys').modules[{__name__!r}]._optional()", mode="eval").body
        node.body = [
            ast.copy_location(ast.With([ast.withitem(guard)], [statement]), statement)
            if _is_import(statement)
            else statement
            for statement in node.body
        ]
        return node


def _is_import(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.ImportFrom):
        return statement.module != "__future__"
    return isinstance(statement, ast.Import)


@contextlib.contextmanager
def _optional() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        _MISSING_MODULES.add(str(error.name))
