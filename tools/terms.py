"""The book's index, from the terms that Markdown cells list under ``index`` in their metadata."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from myst_parser.mdit_to_docutils.base import default_slugify

from dalib.course.book.execution import read_notebook
from tools.pages import CHAPTERS, label, notebooks, sort_key

PAGE = CHAPTERS / "appendix" / "terms.md"

_OPENING = """\
# Index

<!-- `make tidy` writes this page from the metadata of the notebooks' cells. -->

Each number is a chapter, and leads to the section that teaches the term. A is the mathematical
toolbox. The [glossary](glossary.md) has short definitions, and the [notation](notation.md)
the symbols.
"""


def page() -> str:
    """The page's text."""
    links: dict[str, dict[str, str]] = defaultdict(dict)
    for path in notebooks():
        chapter = path.parent.name.partition("_")[0].lstrip("0").replace("appendix", "A")
        for term, anchor in _terms(path):
            links[term].setdefault(chapter, f"[{chapter}](../{label(path)}.ipynb#{anchor})")
    text = _OPENING
    for initial, terms in itertools.groupby(sorted(links, key=sort_key), key=_initial):
        lines = [f"- {term}, {', '.join(links[term].values())}\n" for term in terms]
        text += f"\n## {initial}\n\n{''.join(lines)}"
    return text


def _initial(term: str) -> str:
    letter = sort_key(term)[0]
    return letter.upper() if letter.isalpha() else "Numbers"


def _terms(path: Path) -> Iterator[tuple[str, str]]:
    """Each term, with the anchor of the section in which its cell first uses it."""
    heading = ""
    for cell in read_notebook(path).cells:
        if cell.cell_type != "markdown":
            continue
        waiting = cell.metadata.get("index", [])
        for section in re.split(r"^(?=#{1,3} )", cell.source, flags=re.MULTILINE):
            if title := re.match(r"#{1,3} (.*)", section):
                heading = re.sub(r"\$.*?\$|\*", "", title[1])
            text = " ".join(section.casefold().split())
            yield from (
                (term, default_slugify(heading)) for term in waiting if term.casefold() in text
            )
            waiting = [term for term in waiting if term.casefold() not in text]
        if waiting:
            raise ValueError(f"{label(path)} lists {waiting[0]!r} in a cell that does not use it")
