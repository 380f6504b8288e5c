"""Lines, points and ellipses, each drawn in the look of its role.

The roles are "truth", "observations", "forecast", "analysis", "smoother" and "other". A role is
also the default legend label. Further keywords go to Matplotlib's ``plot``.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from dalib.core.gaussian import Gaussian, as_gaussian
from dalib.core.inputs import as_positive
from dalib.core.matrix_algebra import square_root
from dalib.viz.style import look


def line(
    ax: Axes,
    x: ArrayLike,
    y: ArrayLike,
    role: str,
    *,
    std: ArrayLike | None = None,
    **options: Any,
) -> None:
    """Draw ``y`` against ``x``, with a band of ±2 ``std`` if that is given."""
    color, _, dashes = look(role)
    thin = {"lw": 1.1} if role == "truth" else {}
    options = _over({"color": color, "ls": dashes, "label": role} | thin, options)
    x, y = np.ravel(x), np.ravel(y)
    ax.plot(x, y, **options)
    if std is not None:
        half = 2 * np.ravel(std)
        ax.fill_between(x, y - half, y + half, color=options["color"], alpha=0.18, linewidth=0)


def points(ax: Axes, x: ArrayLike, y: ArrayLike, role: str, **options: Any) -> None:
    """Mark the points (``x``, ``y``)."""
    color, marker, _ = look(role)
    size = (3.5 if np.size(x) > 12 else 6) * (1.7 if role == "truth" else 1)
    defaults = {"color": color, "marker": marker, "ms": size, "ls": "none", "label": role}
    ax.plot(np.ravel(x), np.ravel(y), **_over(defaults, options))


def ellipse(ax: Axes, belief: Gaussian, role: str, *, level: float = 0.95, **options: Any) -> None:
    """Outline the region that holds the probability ``level`` of a belief about two variables."""
    belief = as_gaussian(belief, "belief", 2)
    if as_positive(level, "level") >= 1:
        raise ValueError(f"level is {level}; expected a probability between 0 and 1")
    turn = np.linspace(0, 2 * np.pi, 121)
    circle = np.sqrt(-2 * np.log1p(-level)) * np.array([np.cos(turn), np.sin(turn)])
    x, y = belief.mean[:, None] + square_root(belief.cov) @ circle
    line(ax, x, y, role, **options)
    ax.fill(x, y, color=ax.lines[-1].get_color(), alpha=0.12, linewidth=0)


def legend(figure: Figure, columns: int = 4) -> None:
    """Put one legend above a figure, where it hides nothing, with each label once."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)


def _over(defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Merge plot options, although Matplotlib has two names for several of them."""
    return normalize_kwargs(defaults, Line2D) | normalize_kwargs(options, Line2D)
