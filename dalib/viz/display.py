"""Put figures and source code on a notebook's page."""

import base64
import html
import inspect
import io
import os
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import PIL.Image
from IPython.display import HTML, Image, Markdown, display
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dalib.viz.captions import caption_tag

_CSS_PIXELS_PER_INCH = 100


def building_book() -> bool:
    """Whether the output is for the static site, where no kernel will be running."""
    return os.environ.get("DALIB_STATIC") == "1"


def encode(figure: Figure, kind: str, dpi: int, **options: Any) -> bytes:
    """A figure as an image file. The figure is closed, so that it is not shown a second time."""
    file = io.BytesIO()
    try:
        figure.set_dpi(dpi)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # once, where savefig would draw twice
        pixels = PIL.Image.fromarray(np.asarray(canvas.buffer_rgba()))
        pixels.save(file, format=kind, **options)
    finally:
        plt.close(figure)
    return file.getvalue()


def webp_address(figure: Figure, dpi: int, quality: int) -> str:
    """A figure as a data URI. Lossy WebP is a fifth of the size of PNG."""
    data = encode(figure, "webp", dpi, quality=quality, method=2)
    return "data:image/webp;base64," + base64.b64encode(data).decode()


def image_tag(address: str, alt: str, figure: Figure) -> str:
    """An image that shrinks to fit a narrow page."""
    width, height = (round(_CSS_PIXELS_PER_INCH * side) for side in figure.get_size_inches())
    return (
        f'<img class="dalib-figure" src="{address}" alt="{html.escape(alt)}" width="{width}" '
        f'height="{height}" style="max-width: 100%; height: auto">'
    )


def as_alt(alt: Any) -> str:
    """Check the text that stands in for a picture."""
    if not isinstance(alt, str) or not alt.strip():
        raise ValueError(f"alt is {alt!r}; expected a sentence that says what the figure shows")
    return " ".join(alt.split())


def current_figure() -> Figure:
    """The figure last drawn with pyplot."""
    if not plt.get_fignums():
        raise ValueError("there is no figure to show; draw one first, with plt.subplots")
    return plt.gcf()


def show(alt: str, caption: str | None = None) -> None:
    """Show the current figure.

    Parameters
    ----------
    alt : str
        What the figure shows, for readers who cannot see it.
    caption : str, optional
        Plain text to go under it. A number at its start, as in "Figure 4.2. ", is set in bold.
    """
    alt, below, figure = as_alt(alt), caption_tag(caption), current_figure()
    if building_book():  # the book's builder drops the alt text of image outputs
        display(HTML(image_tag(webp_address(figure, 170, 88), alt, figure) + below))
    else:
        width = round(_CSS_PIXELS_PER_INCH * figure.get_figwidth())
        display(Image(encode(figure, "png", 150), width=width, metadata={"alt": alt}))
        if below:
            display(HTML(below))


def source(*functions: Any) -> None:
    """Show the source of functions or classes as they are installed."""
    code = "\n\n".join(textwrap.dedent(inspect.getsource(function)) for function in functions)
    display(Markdown(f"````python\n{code}````"))
