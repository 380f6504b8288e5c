"""The caption under a figure, and the number with which it may begin."""

import html
import re
from typing import Any

# A chapter and a count. E and S mark the chapter's exercises and solutions, and A the appendix.
NUMBER = r"(?:[ES]?\d{1,2}|A)\.[1-9]\d?"
NUMBERED = re.compile(rf"Figure ({NUMBER})\. ")


def figure_anchor(number: str) -> str:
    """The id by which a link reaches a figure."""
    return f"figure-{number.replace('.', '-')}"


def caption_tag(caption: Any) -> str:
    """A caption as HTML, or nothing for ``None``."""
    if caption is None:
        return ""
    if not isinstance(caption, str) or not caption.strip():
        raise ValueError(f"caption is {caption!r}; expected text, or None")
    text, anchor = html.escape(" ".join(caption.split())), ""
    if start := NUMBERED.match(text):
        text = f"<strong>{start[0]}</strong>{text[start.end() :]}"
        anchor = f' id="{figure_anchor(start[1])}"'
    style = "max-width: 720px; margin: 0.4em 0; font-size: 0.9em; line-height: 1.45"
    return f'<p class="dalib-caption"{anchor} style="{style}">{text}</p>'
