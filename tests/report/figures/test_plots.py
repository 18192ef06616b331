import sys

import numpy as np
import pytest

from tests.support import scenes
from tilereg.errors import InputError, TileregError
from tilereg.report.figures.plots import KINDS, plot

pytest.importorskip("matplotlib")


@pytest.mark.parametrize("kind", KINDS)
def test_a_notebook_can_show_each_plot(result, views_of, kind):
    figure = plot(kind, result.report, result.tiepoints, views_of(result.tiepoints))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_arrows_are_the_true_shifts(result):
    (arrows,) = plot("shifts", result.report, result.tiepoints, None).axes[0].collections
    at = np.c_[arrows.X, arrows.Y]
    assert scenes.rms(scenes.WARP.to_reference(at + np.c_[arrows.U, arrows.V]) - at) < 0.6
    assert arrows.axes.yaxis_inverted()


def test_every_point_is_drawn(result):
    drawn = plot("points", result.report, result.tiepoints, None).axes[0].collections
    assert sum(len(points.get_offsets()) for points in drawn) == len(result.tiepoints)


def test_an_unknown_kind_gets_the_choices(result):
    with pytest.raises(InputError, match="shifts, points, residuals, checkerboard"):
        plot("shift", result.report, result.tiepoints, None)


def test_a_missing_matplotlib_names_the_extra(result, monkeypatch):
    monkeypatch.delitem(sys.modules, "tilereg.report.figures.notebook_figure", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(TileregError, match=r'pip install "\.\[notebooks\]"'):
        plot("points", result.report, result.tiepoints, None)
