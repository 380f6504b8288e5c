"""Fold the optional sections of a page, and say on each folded cell what it holds."""

from typing import Any

from docutils import nodes
from sphinx.transforms.post_transforms import SphinxPostTransform

OPTIONAL = "Optional:"  # how the heading of a section outside the lecture's main path begins


class Fold(SphinxPostTransform):
    """A folded cell is labelled with its opening comment, which is what JupyterLab shows too."""

    default_priority = 198  # just before MyST-NB folds the cells
    formats = ("html",)

    def run(self, **kwargs: Any) -> None:
        for cell in self.document.findall(nodes.container):
            if cell.get("hide_mode") == "input" and cell.astext().startswith("# "):
                label = cell.astext().splitlines()[0].removeprefix("# ").removesuffix(".")
                cell["prompt_show"] = cell["prompt_hide"] = label
        for section in list(self.document.findall(nodes.section)):
            if section.children and section[0].astext().startswith(OPTIONAL):
                summary = "<summary>Show this section</summary>"
                # The first paragraph says what the section holds, and stays in view.
                section.insert(2, _html(f'<details class="dalib-optional">{summary}'))
                section.append(_html("</details>"))


def _html(text: str) -> nodes.raw:
    return nodes.raw("", text, format="html")
