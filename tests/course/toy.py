"""A chapter whose marks are known, in a private copy of dalib, and ways to run commands on it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
from nbformat import v4

import dalib

ROOT = Path(dalib.__file__).parents[1]
DALIB = [sys.executable, "-P", "-c", "from dalib.course.cli import main; raise SystemExit(main())"]

CHECKS = """
from dalib.course.exercises import exercise
from dalib.course.verdicts import CheckFailed, NotAnswered


@exercise("90-number", points=1)
def number(total):
    if total != 6:
        raise CheckFailed("add all three.")


@exercise("90-function", points=2)
def function(double):
    try:
        if double(4) != 8:
            raise CheckFailed("twice 4 is 8 (σ²).")
    except NotImplementedError:
        raise NotAnswered("write the body.") from None


@exercise("90-last", points=4)
def last(root):
    if root != 3:
        raise CheckFailed("take the root.")
"""


def notebook_code(
    setup="", number="total = sum(data)", function="def double(x):\n    return 2 * x", last=None
):
    """The code cells of a submission, which is right unless told otherwise."""
    return [
        f"{setup}\nimport math\nfrom dalib.course import check\ndata = [1, 2, 3]",
        f"# Answer to 90-number\n{number}",
        'check("90-number")',
        f"# Answer to 90-function\n{function}",
        'check("90-function")',
        f"# Answer to 90-last\n{last or 'root = math.sqrt(3 * data[2])'}",
        'check("90-last")',
    ]


def write_notebook(path, sources, text="# Title", tags=()):
    cells = [v4.new_code_cell(source, metadata={"tags": list(tags)}) for source in sources]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook = v4.new_notebook(
        cells=[v4.new_markdown_cell(text), *cells], metadata={"kernelspec": kernel}
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, path)
    return path


def install(folder):
    """Copy dalib to ``folder`` with the toy chapter. Returns an environment that imports it."""
    shutil.copytree(ROOT / "dalib", folder / "dalib")
    (folder / "dalib/course/checks/ch90_toy.py").write_text(CHECKS, encoding="utf-8")
    return {**os.environ, "PYTHONPATH": str(folder), "PYTHONUTF8": "1"}


def write_book(folder, pages):
    """A book of ``pages`` with the real configuration."""
    (folder / "chapters").mkdir(parents=True, exist_ok=True)
    shutil.copy(ROOT / "_config.yml", folder)
    (folder / "chapters/index.md").write_text("# Toy\n")
    entries = "".join(f"- file: chapters/{page}\n" for page in pages)
    (folder / "_toc.yml").write_text(f"format: jb-book\nroot: chapters/index\nchapters:\n{entries}")


def run(*command, **options):
    """Run a command to its end; ``stdout`` holds both of its streams."""
    return subprocess.run(
        [str(part) for part in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        timeout=1800,
        **options,
    )


def succeed(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, done.stdout[-6000:]
    return done.stdout
