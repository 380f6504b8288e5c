"""Answered notebooks of format version 1 keep their marks. The archive is never rewritten."""

import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

pytestmark = pytest.mark.slow

ARCHIVE = zipfile.Path(Path(__file__).with_name("solutions_version_1.zip"))


@pytest.mark.parametrize("file", list(ARCHIVE.iterdir()), ids=lambda file: file.stem)
def test_the_released_solutions_pass_every_check(file, capsys):
    cells = nbformat.reads(file.read_text("utf-8"), as_version=4).cells
    namespace = {}
    for cell in cells:
        if cell.cell_type == "code":
            exec(cell.source, namespace)
    plt.close("all")
    checks = [cell for cell in cells if "check" in cell.metadata.get("tags", [])]
    assert capsys.readouterr().out.count("Correct: ") == len(checks) >= 6
