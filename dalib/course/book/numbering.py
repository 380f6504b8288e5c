r"""Link "(4.2)" and "Figure 4.2" in the text to the equation or figure with that number.

The numbers are typed, as ``\tag{4.2}`` and at the start of a caption, because a notebook must show
them in programs that know nothing of Sphinx.
"""

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

from dalib.viz.captions import NUMBER, figure_anchor

TAG = re.compile(rf"\\tag\{{({NUMBER})\}}")
MENTION = re.compile(rf"(?<![\w)])\((?P<equation>{NUMBER})\)|\b[Ff]igure\s(?P<figure>{NUMBER})\b")

_NO_LINKS = (nodes.FixedTextElement, nodes.literal, nodes.math, nodes.reference, nodes.title)


def page_of(number: str) -> str:
    """A pattern for the page that holds a number: 4.2 is in a lecture, S4.2 in its solutions."""
    kind, chapter = re.findall(r"([A-Z]?)(\d*)\.", number)[0]
    if kind == "A":
        return "chapters/appendix/toolbox"
    if chapter == "0":
        return "chapters/index"
    name = {"E": "exercises", "S": "solutions"}.get(kind, "lecture")
    return rf"chapters/{int(chapter):02}_\w+/{name}"


def link_numbers(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Give each numbered equation an anchor, and turn each mention of a number into a link."""
    for block in tree.findall(nodes.math_block):
        if tag := TAG.search(block.astext()):
            block["ids"].append(_equation_anchor(tag[1]))
            # Sphinx would put the formula in a `split`, where TeX allows no tag.
            block["nowrap"] = True
            block.children = [nodes.Text(rf"\[{block.astext()}\]")]
    if page.startswith("chapters/"):
        for text in list(tree.findall(nodes.Text)):
            if MENTION.search(text) and _may_link(text):
                text.parent.replace(text, _linked(app, page, str(text)))


def _equation_anchor(number: str) -> str:
    return f"equation-{number.replace('.', '-')}"


def _may_link(node: nodes.Node) -> bool:
    return node.parent is None or (not isinstance(node, _NO_LINKS) and _may_link(node.parent))


def _linked(app: Sphinx, page: str, text: str) -> list[nodes.Node]:
    pieces: list[nodes.Node] = []
    done = 0
    for mention in MENTION.finditer(text):
        number = mention["equation"] or mention["figure"]
        anchor = _equation_anchor(number) if mention["equation"] else figure_anchor(number)
        for target in filter(re.compile(page_of(number)).fullmatch, app.env.found_docs):
            link = make_refnode(app.builder, page, target, anchor, nodes.Text(mention[0]))
            pieces += [nodes.Text(text[done : mention.start()]), link]
            done = mention.end()
            break
    return [*pieces, nodes.Text(text[done:])]
