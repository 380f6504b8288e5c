"""What the notebooks must look like for the build, the grader and Binder. Nothing is executed."""

import re
import symtable

import nbformat
import pytest
from sphinx_external_toc.parsing import parse_toc_yaml

from dalib.course.exercises import chapters, exercises_of
from tests.course.toy import ROOT

NOTEBOOKS = [
    path.relative_to(ROOT).as_posix() for path in sorted(ROOT.glob("chapters/[!.]*/*.ipynb"))
]


def code_cells(path):
    return [cell for cell in nbformat.read(ROOT / path, 4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_is_valid_and_stores_no_outputs(path):
    notebook = nbformat.read(ROOT / path, nbformat.NO_CONVERT)
    nbformat.validate(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert "widgets" not in notebook.metadata
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(path))


def test_every_page_is_in_the_table_of_contents():
    prose = [
        *ROOT.glob("chapters/**/*.md"),
        *ROOT.glob("docs/**/*.md"),
        *ROOT.glob("docs/**/*.rst"),
    ]
    paths = [*NOTEBOOKS, *(path.relative_to(ROOT).as_posix() for path in prose)]
    pages = {path.rpartition(".")[0] for path in paths if "/." not in path}
    assert pages == set(parse_toc_yaml(ROOT / "_toc.yml"))


def test_every_chapter_has_three_notebooks_and_its_checks():
    numbered = {path for path in NOTEBOOKS if path.split("/")[1][:2].isdigit()}
    names = ("lecture", "exercises", "solutions")
    assert numbered == {f"chapters/{c}/{name}.ipynb" for c in chapters() for name in names}


@pytest.mark.parametrize("name", ["exercises", "solutions"])
@pytest.mark.parametrize("chapter", chapters())
def test_each_exercise_has_an_answer_cell_and_then_a_check_cell(chapter, name):
    found = []
    for cell in code_cells(f"chapters/{chapter}/{name}.ipynb"):
        if "answer" in cell.metadata.get("tags", []):
            found.append(cell.source.splitlines()[0])
        elif "check" in cell.metadata.get("tags", []):
            found.append(cell.source.strip())
    ids = [item.id for item in exercises_of(chapter)]
    assert found == [line for i in ids for line in (f"# Answer to {i}", f'check("{i}")')]


def global_names(scope):
    own = {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()}
    return own.union(*map(global_names, scope.get_children()))


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_no_later_cell_rebinds_a_name_that_a_slider_reads(path):
    reads, in_use = {}, set()
    for cell in code_cells(path):
        scope = symtable.symtable(cell.source, path, "exec")
        assert not in_use & {s.get_name() for s in scope.get_symbols() if s.is_assigned()}
        reads |= {child.get_name(): global_names(child) for child in scope.get_children()}
        waiting = re.findall(r"viz\.explore\(\s*(\w+)", cell.source)
        while waiting:
            found = reads.get(waiting.pop(), set()) - in_use
            in_use |= found
            waiting += found
