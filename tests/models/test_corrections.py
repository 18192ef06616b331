from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import LinearNDInterpolator

from tests.support.scenes import rms
from tests.support.stored_models import read_back
from tilereg.models.corrections import lattice_solver
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets, corrected, is_invertible, uncorrected
from tilereg.models.corrections.piecewise import PiecewiseCorrection
from tilereg.models.corrections.smooth import SmoothCorrection
from tilereg.models.fitting.outliers import global_outliers, local_outliers
from tilereg.models.fitting.selection import choose

KINDS = ["shift", "affine", "projective", "polynomial", "smooth", "piecewise"]
RANDOM = np.random.default_rng(0)
POINTS = np.indices((32, 32)).reshape(2, -1).T * 64 + RANDOM.uniform(8, 56, (1024, 2))
NOISE = RANDOM.normal(0, 0.05, POINTS.shape)


def homography(p):
    return (p @ [[1.002, 0.003], [-0.002, 0.999]] + (5, -3)) / (1 + p @ [[3e-6], [-2e-6]]) - p


FIELDS = {
    "shift": lambda p: np.zeros_like(p) + (30.5, -7),  # noqa: RUF005
    "affine": lambda p: p @ [[0.001, 0.003], [-0.003, 0.002]] + (4, 9),
    "projective": homography,
    "polynomial": lambda p: 6 * (p / 1000 - 1)[:, ::-1] ** 3,
    "smooth": lambda p: 3 * np.sin(p[:, ::-1] / 170 + p / 400),
}


def offsets(field, points=POINTS):
    return Offsets(points, field(points) + NOISE[: len(points)], np.full(len(points), 100.0))


@cache
def fitted(kind):
    """Fitted to a wavy field over a triangle with a lake in it."""
    land = (POINTS.sum(1) < 2600) & (np.hypot(*(POINTS - 700).T) > 300)
    return choose(offsets(FIELDS["smooth"], POINTS[land]), [kind], 64, 128).correction


@pytest.mark.parametrize("kind", FIELDS)
def test_auto_takes_the_simplest_model_that_explains_the_points(kind):
    choice = choose(offsets(FIELDS[kind]), ["auto"], 64, 128)
    probes = np.random.default_rng(1).uniform(50, 2000, (500, 2))
    assert choice.correction.name == kind
    assert rms(choice.correction.shift_at(probes) - FIELDS[kind](probes)) < 0.06


def test_the_held_out_error_is_not_the_fit_residual():
    noisy = Offsets(POINTS, 10 * NOISE, np.ones(1024))
    choice = choose(noisy, ["piecewise"], 64, 128)
    assert rms(noisy.misfit(choice.correction)) < 0.01
    assert 0.7 < rms(choice.held_out[np.isfinite(choice.held_out[:, 0])]) < 1.1


@pytest.mark.parametrize("kind", KINDS)
@given(st.lists(st.tuples(st.floats(-2e4, 2e4), st.floats(-2e4, 2e4)), min_size=1, max_size=20))
def test_every_model_inverts_everywhere(kind, points):
    points = np.array(points)
    np.testing.assert_allclose(uncorrected(fitted(kind), corrected(fitted(kind), points)), points, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_no_model_runs_away_or_jumps_in_a_gap_or_outside_its_hull(kind):
    diagonal = np.linspace(-1000, 3000, 4001)[:, None] * np.ones(2)
    shifts = fitted(kind).shift_at(diagonal)
    assert np.abs(shifts).max() < 15 and np.abs(np.diff(shifts, axis=0)).max() < 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_survives_json_exactly(kind, tmp_path):
    model = fitted(kind)
    again = read_back(tmp_path, correction=model.to_dict()).mapping.correction
    np.testing.assert_allclose(again.shift_at(1.3 * POINTS), model.shift_at(1.3 * POINTS), atol=1e-12)


def test_smooth_is_scipys_b_spline_within_and_beyond_its_nodes():
    random, trend = np.random.default_rng(1), AffineCorrection.fit(Offsets(POINTS, NOISE, np.ones(1024)))
    coefficients, nodes = random.normal(size=(2, 5, 7)), random.uniform(-4, 11, (500, 2))
    model, points = SmoothCorrection(trend, np.array([3.0, -8.0]), 50, coefficients), nodes * 50 + (3, -8)
    local = [
        ndimage.map_coordinates(one, nodes.T[::-1], mode="nearest", prefilter=False) for one in coefficients
    ]
    np.testing.assert_allclose(
        model.shift_at(points) - trend.shift_at(points), np.transpose(local), atol=1e-9
    )
    assert not np.isfinite(model.shift_at(np.array([(np.nan, 1), (1, np.inf)]))).any()


def test_piecewise_is_linear_in_each_delaunay_triangle():
    measured, probes = offsets(FIELDS["smooth"]), np.random.default_rng(2).uniform(200, 1800, (300, 2))
    expected = LinearNDInterpolator(measured.at, measured.shift)(probes)
    np.testing.assert_allclose(PiecewiseCorrection.fit(measured, 64).shift_at(probes), expected, atol=1e-3)


def test_piecewise_leaves_out_a_point_that_would_fold_it():
    measured = offsets(FIELDS["affine"])
    measured.shift[500] += 90
    model = PiecewiseCorrection.fit(measured, 64)
    assert is_invertible(model, POINTS) and np.flatnonzero(
        np.hypot(*measured.misfit(model).T) > 0.01
    ).tolist() == [500]


def test_multigrid_gives_the_direct_solution(monkeypatch):
    measured = offsets(FIELDS["smooth"], POINTS[np.hypot(*(POINTS - 900).T) > 500])
    direct = SmoothCorrection.fit(measured, 64, 0.3)
    monkeypatch.setattr(lattice_solver, "_DIRECT_NODES", 50)
    np.testing.assert_allclose(
        SmoothCorrection.fit(measured, 64, 0.3).coefficients, direct.coefficients, atol=5e-3
    )


def test_a_solution_that_has_not_converged_is_refused(monkeypatch):
    monkeypatch.setattr(lattice_solver, "_DIRECT_NODES", 50)
    monkeypatch.setattr(lattice_solver, "_MOST_STEPS", 1)
    with pytest.raises(CannotFit, match="not solved in 1 steps"):
        SmoothCorrection.fit(offsets(FIELDS["smooth"]), 64, 0.3)


@pytest.mark.parametrize("kind", KINDS)
def test_points_on_one_line_give_a_tame_model(kind):
    line = np.c_[np.arange(40) * 50.0, np.full(40, 300.0)]
    model = choose(offsets(FIELDS["shift"], line), [kind], 64, 128).correction
    np.testing.assert_allclose(model.shift_at(np.array([[1000.0, 900.0]])), [[30.5, -7]], atol=1)


def test_too_few_points_say_so():
    with pytest.raises(CannotFit, match="needs 12 points"):
        choose(offsets(FIELDS["shift"], POINTS[::130]), ["polynomial"], 64, 128)


def test_gross_errors_go_and_relief_stays():
    measured = offsets(
        lambda p: FIELDS["affine"](p) + 8 * np.exp(-np.sum((p - 1000) ** 2, 1, keepdims=True) / 300**2)
    )
    random = np.random.default_rng(3)
    wild, slight = np.split(random.permutation(1024)[:440], [400])
    measured.shift[wild] += random.uniform(30, 200, (400, 2)) * random.choice([-1, 1], (400, 2))
    slight = slight[np.hypot(*(POINTS[slight] - 1000).T) > 600]
    measured.shift[slight] += 2.5
    far = global_outliers(measured, 1, 16)
    assert set(np.flatnonzero(far)) == set(wild)
    assert set(np.flatnonzero(~far)[local_outliers(measured[~far], 1)]) == set(slight)
