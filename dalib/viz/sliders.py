"""Figures with sliders: live under a kernel, and drawn in advance for the static site."""

import html
import itertools
import json
import math
import numbers
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import ipywidgets
import matplotlib.pyplot as plt
from IPython.display import HTML, display
from matplotlib.figure import Figure

from dalib.viz.captions import caption_tag
from dalib.viz.display import as_alt, building_book, current_figure, image_tag, webp_address

_MOST_FRAMES = 60  # about 1.5 MB of page, and ten seconds of drawing

_SCRIPT = """
(function (box, frames, captions) {
  const inputs = [...box.querySelectorAll("input")];
  function update() {
    let frame = 0;
    inputs.forEach((input, i) => {
      frame = frame * captions[i].length + Number(input.value);
      input.nextElementSibling.textContent = captions[i][input.value];
      input.setAttribute("aria-valuetext", captions[i][input.value]);
    });
    box.querySelector("img").src = frames[frame];
  }
  box.addEventListener("input", update);
  update();
})(document.currentScript.parentElement, %s, %s);
"""


class Slider:
    """The values that one argument of a figure takes.

    Parameters
    ----------
    label : str
        Plain text, shown beside the slider.
    values : iterable
        Two or more numbers or strings.
    start : optional
        The value shown first; by default the middle one.
    """

    def __init__(self, label: str, values: Iterable[Any], start: Any = None) -> None:
        self.label, self.values = label, list(values)
        if len(self.values) < 2:
            raise ValueError(f"values of {label!r} is {self.values}; expected two or more")
        self._captions = [_caption(value) for value in self.values]
        if start is None:
            self._start = len(self.values) // 2
        elif start in self.values:
            self._start = self.values.index(start)
        elif _caption(start) in self._captions:  # 0.3 for the 0.30000000000000004 of a linspace
            self._start = self._captions.index(_caption(start))
        else:
            raise ValueError(f"start is {start!r}; expected one of {', '.join(self._captions)}")


def _caption(value: Any) -> str:
    plain = isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real)
    return str(value) if plain else f"{float(value):.4g}"


def explore(
    draw: Callable[..., Any], alt: str, caption: str | None = None, /, **sliders: Slider
) -> None:
    """Show a figure that is redrawn as sliders move.

    Under a kernel the sliders are ipywidgets. In the book's static pages every combination of
    values, 60 at most, is drawn in advance and the sliders swap the pictures.

    Parameters
    ----------
    draw : function
        Draws one new pyplot figure, given a value for each slider as a keyword.
    alt : str
        What the figure shows, for readers who cannot see it.
    caption : str, optional
        Plain text to go under it, as in `show`. Give it by position: every keyword is a slider.
    **sliders : Slider
    """
    alt, below = as_alt(alt), caption_tag(caption)
    if not sliders or not all(isinstance(slider, Slider) for slider in sliders.values()):
        raise ValueError("expected one or more sliders, each given as name=Slider(label, values)")

    def render(positions: tuple[int, ...]) -> tuple[str, Figure]:
        chosen = zip(sliders.items(), positions, strict=True)
        before = set(plt.get_fignums())
        try:
            draw(**{name: slider.values[i] for (name, slider), i in chosen})
            figure = current_figure()
            return webp_address(figure, 120, 75), figure
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)

    present = _static if building_book() else _live
    display(present(render, alt, list(sliders.values())))
    if below:
        display(HTML(below))


Render = Callable[[tuple[int, ...]], tuple[str, Figure]]


def _live(render: Render, alt: str, sliders: list[Slider]) -> ipywidgets.VBox:
    picture = ipywidgets.HTML()
    controls = [
        ipywidgets.SelectionSlider(
            options=list(zip(slider._captions, itertools.count())),
            value=slider._start,
            description=slider.label,
            style={"description_width": "initial"},
            layout={"width": "36em", "max_width": "95%"},
        )
        for slider in sliders
    ]

    @cache
    def tag(positions: tuple[int, ...]) -> str:
        address, figure = render(positions)
        return image_tag(address, alt, figure)

    def update(_: Any = None) -> None:
        picture.value = tag(tuple(control.value for control in controls))

    update()
    for control in controls:
        control.observe(update, names="value")
    return ipywidgets.VBox([*controls, picture])


def _static(render: Render, alt: str, sliders: list[Slider]) -> HTML:
    if (count := math.prod(len(slider.values) for slider in sliders)) > _MOST_FRAMES:
        raise ValueError(f"the sliders have {count} combinations; expected at most {_MOST_FRAMES}")
    frames, first = [], ""
    for positions in itertools.product(*(range(len(slider.values)) for slider in sliders)):
        address, figure = render(positions)
        frames.append(address)
        if positions == tuple(slider._start for slider in sliders):
            first = image_tag(address, alt, figure)
    controls = "".join(
        '<label style="display: flex; flex-wrap: wrap; gap: 0 0.8em; align-items: center; '
        f'margin: 0.3em 0"><span>{html.escape(slider.label)}</span>'
        f'<input type="range" min="0" max="{len(slider.values) - 1}" value="{slider._start}" '
        'style="flex: 1 1 9em; max-width: 20em">'
        f'<output style="min-width: 4em">{html.escape(slider._captions[slider._start])}</output>'
        "</label>"
        for slider in sliders
    )
    captions = json.dumps([slider._captions for slider in sliders]).replace("<", "\\u003c")
    script = _SCRIPT % (json.dumps(frames), captions)
    return HTML(f'<div class="dalib-explore">{controls}{first}<script>{script}</script></div>')
