import numpy as np
import pytest

from tests.support import scenes
from tilereg.errors import InputError
from tilereg.report.figures.plots import KINDS, plot


@pytest.fixture
def report(result, typed):
    return typed(result.report)


@pytest.mark.parametrize("kind", KINDS)
def test_a_notebook_can_show_each_plot(result, report, views_of, kind):
    figure = plot(kind, report, result.tiepoints, views_of(result.tiepoints))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_arrows_are_the_true_shifts(result, report):
    (arrows,) = plot("shifts", report, result.tiepoints, None).axes[0].collections
    at = np.c_[arrows.X, arrows.Y]
    assert scenes.rms(scenes.WARP.to_reference(at + np.c_[arrows.U, arrows.V]) - at) < 0.6
    assert arrows.axes.yaxis_inverted()


def test_every_point_is_drawn(result, report):
    drawn = plot("points", report, result.tiepoints, None).axes[0].lines
    assert sum(len(points.get_xdata()) for points in drawn) == len(result.tiepoints)


def test_an_unknown_kind_gets_the_choices(result, report):
    with pytest.raises(InputError, match="shifts, points, residuals, checkerboard"):
        plot("shift", report, result.tiepoints, None)


def test_a_status_is_never_read_as_a_formula(result, report):
    points = result.tiepoints.astype({"status": str})
    points.loc[0, "status"] = r"$\unknown{$"
    assert plot("points", report, points, None)._repr_png_().startswith(b"\x89PNG")
