import matplotlib
import pytest
from matplotlib.figure import Figure

from torchcredo.report import render

matplotlib.use("agg")


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


@pytest.fixture
def undrawn(monkeypatch):
    """Pages whose plots are made, but not laid out and saved, which is most of a page's time."""

    def image(plot, width):
        plot.draw(Figure().add_subplot())
        return "data:,"

    monkeypatch.setitem(render._templates().filters, "image", image)
