import matplotlib.pyplot as plt
import numpy as np
import pytest
from bs4 import BeautifulSoup
from scipy import stats

import dalib as da
from dalib import viz


@pytest.fixture
def shown(monkeypatch):
    items = []
    for module in ("display", "sliders"):
        monkeypatch.setattr(f"dalib.viz.{module}.display", items.append)
    monkeypatch.delenv("DALIB_STATIC", raising=False)
    yield items
    plt.close("all")


def draw(slope):
    plt.subplots(figsize=(2, 1))[1].plot([0, 1], [0, slope])


def test_a_live_slider_redraws(shown):
    viz.explore(draw, "A line", slope=viz.Slider("Slope", np.linspace(0.1, 0.5, 5), start=0.3))
    slider, picture = shown[0].children
    before = picture.value
    assert slider.label == "0.3"
    slider.value = 0
    assert picture.value != before
    assert not plt.get_fignums()


def test_static_output_keeps_text_as_text(shown, monkeypatch):
    monkeypatch.setenv("DALIB_STATIC", "1")
    text = '"></script><b>&'
    viz.explore(lambda name: draw(len(name)), text, name=viz.Slider(text, [text, "b"]))
    page = BeautifulSoup(shown[0].data, "html.parser")
    assert page.img["alt"] == page.span.text == text
    assert page.b is None
    assert page.script.text.count("data:image/webp") == 2


@pytest.mark.parametrize("static", ["0", "1"])
def test_show_carries_alt_text_and_closes_the_figure(shown, monkeypatch, static):
    monkeypatch.setenv("DALIB_STATIC", static)
    draw(1)
    viz.show("A line")
    if static == "1":
        assert 'alt="A line"' in shown[0].data
    else:
        assert shown[0]._repr_png_()[1]["alt"] == "A line"
    with pytest.raises(ValueError, match="no figure"):
        viz.show("A line")


def test_bad_sliders(shown, monkeypatch):
    monkeypatch.setenv("DALIB_STATIC", "1")
    with pytest.raises(ValueError, match="61 combinations"):
        viz.explore(draw, "A line", slope=viz.Slider("Slope", range(61)))
    with pytest.raises(ValueError, match="start is 7"):
        viz.Slider("Slope", [1, 2], start=7)


def test_an_ellipse_is_the_chi_squared_contour(shown):
    belief, (_, ax) = da.Gaussian([1, 2], [[4, -1], [-1, 1]]), plt.subplots()
    viz.ellipse(ax, belief, "truth", level=0.9, linewidth=3)
    d = ax.lines[0].get_xydata() - belief.mean
    distances = (d @ np.linalg.inv(belief.cov) * d).sum(axis=1)
    assert distances == pytest.approx(stats.chi2.ppf(0.9, 2))


@pytest.mark.parametrize("static", ["0", "1"])
def test_a_caption_follows_its_figure_and_stays_text(shown, monkeypatch, static):
    monkeypatch.setenv("DALIB_STATIC", static)
    text = "Figure S4.2. Where a <b> & c."
    draw(1)
    viz.show("A line", text)
    under_still = shown[-1]
    viz.explore(lambda caption: draw(caption), "A line", text, caption=viz.Slider("Slope", [1, 2]))
    for output in (under_still, shown[-1]):
        caption = BeautifulSoup(output.data, "html.parser").find(id="figure-S4-2")
        assert (caption.text, caption.strong.text, caption.b) == (text, "Figure S4.2. ", None)
    with pytest.raises(ValueError, match="caption is 3"):
        viz.show("A line", 3)
