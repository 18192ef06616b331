"""Reads positions back from the SVG that a page holds."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

from tilereg.geometry.window import Window
from tilereg.report.figures import charts, frames, maps
from tilereg.report.figures.points import KeptPoints
from tilereg.report.views import Place

# Half a point to a pixel, on a map that is 520 points wide.
FRAME = frames.MapFrame(Window(100, 0, 1140, 520), 10.0, "data:,")


def svg_of(drawing):
    return ElementTree.fromstring(base64.b64decode(drawing.uri.split(",")[1]))


def paths(svg, group):
    found = [one for one in svg.iterfind(".//{*}g") if one.get("id", "").startswith(group)]
    data = [path.get("d", "") for one in found for path in one.iterfind(".//{*}path")]
    return [np.array(re.findall(r"-?[\d.]+", one), float).reshape(-1, 2) for one in data]


def texts(svg):
    return {text.text.replace("−", "-"): text for text in svg.iterfind(".//{*}text")}


def kept_points(at, shift_px, error_px=0.0):
    error_px = np.broadcast_to(error_px, len(at))
    return KeptPoints(np.array(at, float), np.array(shift_px, float), 80, error_px, error_px, error_px)


def test_an_arrow_points_along_its_shift_and_matches_its_key():
    svg = svg_of(FRAME.draw(maps.draw_shifts, kept_points([(620, 100)], [(3, -4)])))
    (arrow,), (key,) = paths(svg, "Quiver"), paths(svg, "PolyCollection")
    tail, tip = (arrow[0] + arrow[6]) / 2, arrow[3]
    assert "5 px" in texts(svg)
    np.testing.assert_allclose((tail + tip) / 2, (260, 50), atol=0.1)
    np.testing.assert_allclose(tip - tail, np.array([3, -4]) / 5 * np.ptp(key[:, 0]), atol=0.2)


def test_the_scale_bar_and_the_ground_fit_the_map():
    drawing = FRAME.draw(maps.draw_places, [])
    svg = svg_of(drawing)
    assert "2 km" in texts(svg)
    assert np.ptp(paths(svg, "line2d")[-1][:, 0]) == pytest.approx(2000 / 10 / 2)
    width, height = map(float, svg.get("viewBox").split()[2:])
    shares = np.array(re.findall(r"([\d.]+)%", drawing.background), float) / 100
    np.testing.assert_allclose(shares * (width, height), (520, 260), atol=0.01)


def test_a_chart_puts_values_at_their_ticks():
    at = np.repeat([(0, 0), (100, 0), (300, 0)], 12, axis=0)
    shift_px = np.repeat([(2, 0), (-1, 0), (0, 0)], 12, axis=0)
    svg = svg_of(frames.ChartFrame(350).draw(charts.draw_shift_trend, kept_points(at, shift_px), "column"))
    x, y = next(line for line in paths(svg, "line2d") if len(line) == 3)[1]
    assert x == pytest.approx(float(texts(svg)["100"].get("x")), abs=0.1)
    assert y == pytest.approx(float(texts(svg)["-1"].get("y")), abs=5)


def test_a_cell_shows_the_rmse_of_its_points_where_they_lie():
    kept = kept_points([(200, 100), (210, 110), (360, 180)], np.zeros((3, 2)), np.array([1.0, 7, 2]))
    axes = Figure().add_subplot()
    maps.draw_errors(axes, kept, kept.held_out_px, [])
    (field,) = axes.images
    np.testing.assert_allclose(field.get_array().filled(np.nan), [[5, np.nan, np.nan], [np.nan, np.nan, 2]])
    assert list(field.get_extent()) == [160, 400, 220, 60]
    assert FRAME.draw(maps.draw_errors, kept, kept.held_out_px, []).classes_px == [0, 1, 2, 3, 4, 5]


def test_a_frame_keeps_nothing_of_the_figure_before():
    far = kept_points([(200, 100), (900, 400)], [(30, 0), (0, -9)], 8.0)
    near = kept_points([(300, 200), (400, 300)], [(1, 0), (0, 1)], 0.5)
    used = frames.MapFrame(FRAME.area, None, None)
    used.draw(maps.draw_shifts, far)
    used.draw(maps.draw_errors, far, far.held_out_px, [Place("", Window(200, 100, 400, 300))])
    fresh = frames.MapFrame(FRAME.area, None, None)
    assert used.draw(maps.draw_shifts, near).uri == fresh.draw(maps.draw_shifts, near).uri

    used, fresh = frames.ChartFrame(350), frames.ChartFrame(350)
    used.draw(charts.draw_error_trend, far, "column")
    first, second = (svg_of(frame.draw(charts.draw_error_trend, near, "row")) for frame in (used, fresh))
    assert list(texts(first)) == list(texts(second))
    np.testing.assert_array_equal(np.vstack(paths(first, "line2d")), np.vstack(paths(second, "line2d")))
