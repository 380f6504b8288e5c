"""The book's plot style, its recurring plots, and sliders that work with or without a kernel.

Read ``plots.py`` first. ``display.py`` and ``sliders.py`` put a figure on the page, and
``health.py`` draws the diagnostics.
"""

from dalib.viz.display import show, source
from dalib.viz.health import health
from dalib.viz.plots import ellipse, legend, line, points
from dalib.viz.sliders import Slider, explore
from dalib.viz.style import COLORS, use_style

__all__ = [
    "COLORS",
    "Slider",
    "ellipse",
    "explore",
    "health",
    "legend",
    "line",
    "points",
    "show",
    "source",
    "use_style",
]
