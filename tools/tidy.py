"""Rewrite what follows from the notebooks: JupyterLab's folds, the index and the bibliography."""

import re
from pathlib import Path

import nbformat

from dalib.course.book.folding import OPTIONAL
from tools.pages import notebooks, tags


def folded(path: Path) -> str:
    """A notebook's file, with the metadata by which JupyterLab folds what the site folds."""
    notebook = nbformat.read(path, as_version=4)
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
    return {path: folded(path) for path in notebooks() if path.suffix == ".ipynb"}


if __name__ == "__main__":
    for path, text in derived().items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, encoding="utf-8", newline="\n")
            print(f"Rewrote {path}")
