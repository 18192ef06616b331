import numpy as np
import pytest
import rasterio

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


def test_the_map_of_uncertainty_is_the_files(result, saved):
    drawn = result.plot("uncertainty").axes[0].images[-1]
    with rasterio.open(saved / "uncertainty.tif") as file:
        stored, (left, bottom, right, top) = file.read(1), file.bounds
    shown = ~drawn.get_array().mask
    assert shown.mean() > 0.8
    np.testing.assert_array_equal(drawn.get_array()[shown], stored[shown])
    edges = np.subtract((left, right, bottom, top), (500_000, 500_000, 5e6, 5e6)) / (10, 10, -10, -10)
    np.testing.assert_allclose(drawn.get_extent(), edges, atol=1e-6)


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
