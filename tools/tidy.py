"""Rewrite what follows from the notebooks: JupyterLab's folds, the index and the bibliography."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_markdown_cell

from dalib.course.book.folding import OPTIONAL
from dalib.course.book.numbering import TAG
from tools import bibliography, terms
from tools.pages import notebooks, tags

# Without this first cell, JupyterLab's MyST puts a number of its own beside every equation.
_OWN_NUMBERS = "---\nnumbering: false\n\n---"


def folded(path: Path) -> str:
    """A notebook's file, with the metadata by which JupyterLab folds what the site folds."""
    notebook = nbformat.read(path, as_version=4)
    sources = [cell.source for cell in notebook.cells]
    if any(map(TAG.search, sources)) and _OWN_NUMBERS not in sources:
        metadata = {"tags": ["remove-cell"]}
        notebook.cells.insert(0, new_markdown_cell(_OWN_NUMBERS, id="numbering", metadata=metadata))
    for cell in notebook.cells:
        hidden = bool({"hide-input", "remove-input"} & set(tags(cell)))
        optional = cell.cell_type == "markdown" and re.match(f"#+ {OPTIONAL}", cell.source)
        for key, value in [
            ("jupyter", hidden and {"source_hidden": True}),
            ("jp-MarkdownHeadingCollapsed", bool(optional)),
        ]:
            cell.metadata.pop(key, None)
            if value:
                cell.metadata[key] = value
    return nbformat.writes(notebook) + "\n"


def derived() -> dict[Path, str]:
    """What each file should hold."""
    files = {path: folded(path) for path in notebooks() if path.suffix == ".ipynb"}
    return files | {module.PAGE: module.page() for module in (bibliography, terms)}


if __name__ == "__main__":
    for path, text in derived().items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, encoding="utf-8", newline="\n")
            print(f"Rewrote {path}")
