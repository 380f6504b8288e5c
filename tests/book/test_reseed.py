"""The book's conclusions under one fixed replacement of its seeds, and the tool that tries them."""

import nbformat
import numpy as np
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from tools.pages import notebooks
from tools.reseed import CHOSEN, Run, replaced_seeds, run, run_all, verdict

FIRST_DRAW = f"np.random.default_rng(3).random() == {np.random.default_rng(3).random()!r}"


def draw(seed):
    return np.random.default_rng(seed).random()


def run_cells(folder, *cells):
    nbformat.write(new_notebook(cells=list(cells)), folder / "lecture.ipynb")
    return run(folder / "lecture.ipynb", 1)


@pytest.mark.parametrize("seed", [0, np.int64(5), [5, 1], np.random.SeedSequence(5).spawn(2)[1]])
def test_every_kind_of_seed_is_replaced_and_stays_a_seed(seed):
    draws = {draw(seed)}
    for replacement in (0, 1):
        with replaced_seeds(replacement):
            draws |= {draw(seed), draw(seed)}
    assert len(draws) == 3


def test_a_failed_assertion_is_noted_once_and_the_cell_goes_on(tmp_path):
    source = f"import numpy as np\nassert {FIRST_DRAW}\nfor i in range(3):\n    assert i\nassert i"
    result = run_cells(tmp_path, new_code_cell(source))
    assert (list(result.held.values()), result.error) == ([False, False, True], "")


def test_a_chosen_example_keeps_its_seed_and_must_hold(tmp_path):
    def chosen(source):
        return run_cells(tmp_path, new_code_cell(source, metadata={"tags": [CHOSEN]}))

    assert verdict([chosen(f"import numpy as np\nassert {FIRST_DRAW}")])[0]
    assert not verdict([chosen("assert False")])[0]


def test_one_failure_in_a_hundred_passes_and_no_exception_does(tmp_path):
    def with_failures(count):
        return Run(tmp_path, 0, {f"line {i}": i >= count for i in range(100)})

    assert [verdict([with_failures(count)])[0] for count in (1, 2)] == [True, False]
    passed, report = verdict([with_failures(0), run_cells(tmp_path, new_code_cell("1 / 0"))])
    assert not passed
    assert "raises in cell 0: ZeroDivisionError" in report


@pytest.mark.slow
def test_the_conclusions_hold_on_other_seeds():
    pages = [page for page in notebooks() if page.stem != "exercises"]
    runs = list(run_all(pages, [1], jobs=2))
    passed, report = verdict(runs)
    assert passed, report
    assert all(item.held for item in runs if item.page.stem == "lecture")
