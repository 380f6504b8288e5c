"""What a reader needs in order to find things: numbers, captions, folds and the index's terms."""

import ast
import functools
import re
import subprocess
import sys

import pytest

from dalib.course.book.execution import read_notebook
from dalib.course.book.folding import OPTIONAL
from dalib.course.book.numbering import MENTION, TAG, page_of
from dalib.viz.captions import NUMBERED
from tools.pages import label, notebooks, pages, tags
from tools.reseed import CHOSEN

every_notebook = pytest.mark.parametrize("page", notebooks(), ids=label)
HEADING = re.compile(r"^(#+) (.*)", re.MULTILINE)


@functools.cache
def cells(page):
    return read_notebook(page).cells


def code(page):
    return [cell for cell in cells(page) if cell.cell_type == "code"]


def prose(page):
    if page not in notebooks():
        return page.read_text("utf-8")
    return "\n\n".join(cell.source for cell in cells(page) if cell.cell_type == "markdown")


def captions(page):
    """The caption of each figure, as its source has it."""
    for cell in code(page):
        calls = [node for node in ast.walk(ast.parse(cell.source)) if isinstance(node, ast.Call)]
        for node in sorted(calls, key=lambda node: node.lineno):
            if place := {"viz.show": 1, "viz.explore": 2}.get(ast.unparse(node.func)):
                given = node.args[place:] + [k.value for k in node.keywords if k.arg == "caption"]
                yield ast.unparse(given[0]).lstrip("f'\"") if given else ""


@functools.cache
def numbers(page):
    figures = [start[1] if (start := NUMBERED.match(text)) else "none" for text in captions(page)]
    return {"equation": TAG.findall(prose(page)), "figure": figures}


@every_notebook
@pytest.mark.parametrize("kind", ["equation", "figure"])
def test_numbers_count_up_and_name_their_page(page, kind):
    found = numbers(page)[kind]
    if page.stem == "solutions":  # they repeat the exercises' statements
        found = [number for number in found if not number.startswith("E")]
    assert [number.partition(".")[2] for number in found] == [f"{i + 1}" for i in range(len(found))]
    assert all(re.fullmatch(page_of(number), f"chapters/{label(page)}") for number in found)


@pytest.mark.parametrize("page", pages(), ids=label)
def test_each_number_that_is_mentioned_exists(page):
    text = re.sub(r"\$\$.*?\$\$|\$.*?\$|```.*?```|`.*?`", " ", prose(page), flags=re.DOTALL)
    for mention in MENTION.finditer(text):
        number = mention[mention.lastgroup]
        homes = [p for p in notebooks() if re.fullmatch(page_of(number), f"chapters/{label(p)}")]
        assert homes and number in numbers(homes[0])[mention.lastgroup], mention[0]


@every_notebook
def test_folded_code_says_what_it_is_and_bare_assertions_are_folded(page):
    for cell in code(page):
        if "hide-input" in tags(cell):
            assert re.match(r"# \S.{,75}\n", cell.source), cell.source
        else:
            body = ast.parse(cell.source).body
            assert not all(isinstance(line, ast.Assert) for line in body), cell.source


def undefined_names(kept):
    source = "\n".join(cell.source for cell in kept if cell.cell_type == "code")
    ruff = [sys.executable, "-m", "ruff", "check", "--isolated", "--select", "F821", "-"]
    report = subprocess.run(ruff, input=source, capture_output=True, encoding="utf-8", check=False)
    assert report.returncode in (0, 1), report.stderr
    return re.findall(r"Undefined name `(\w+)`", report.stdout)


@every_notebook
def test_nothing_else_needs_an_optional_section_or_a_chosen_example(page):
    main_path, folded_at = [], None
    for cell in cells(page):
        for heading in HEADING.finditer(cell.source) if cell.cell_type == "markdown" else []:
            level = len(heading[1])
            starts, ends = heading[2].startswith(OPTIONAL), folded_at and level <= folded_at
            # JupyterLab folds whole cells.
            assert heading.start() == 0 or not (starts or ends), heading[0]
            assert not starts or cell.source.count("\n\n") == 1, f"one paragraph: {heading[0]}"
            if ends or not folded_at:
                folded_at = level if starts else None
        if not folded_at:
            main_path.append(cell)
    assert undefined_names(main_path) == []
    assert undefined_names(cell for cell in cells(page) if CHOSEN not in tags(cell)) == []


@every_notebook
def test_a_term_of_the_index_is_in_its_cell(page):
    for cell in cells(page):
        for term in cell.metadata.get("index", []):
            assert term.casefold() in " ".join(cell.source.casefold().split()), term
    if page.stem == "lecture":
        assert any("index" in cell.metadata for cell in cells(page))
