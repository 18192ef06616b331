"""The Gaussian process on cells, against fields and noise that are known."""

import numpy as np
import pytest
from scipy import ndimage

from tilereg.models.field.blocks import fit_field
from tilereg.models.field.cells import Cells
from tilereg.models.field.process import fit_block

NOISE_PX = 0.3


def random_field(shape, length_cells, seed=0):
    """About 0.7 px in each component."""
    noise = np.random.default_rng(seed).normal(size=(*shape, 2))
    field = ndimage.gaussian_filter(noise, (length_cells, length_cells, 0), mode="wrap")
    return 0.7 * field / field.std()


def observe(truth, seen=True, seed=1):
    """The precisions are wrong by a factor, which the fit has to find."""
    shift = truth + np.random.default_rng(seed).normal(0, NOISE_PX, truth.shape)
    precision = 3 * np.eye(2) * np.broadcast_to(seen, truth.shape[:2])[..., None, None]
    return Cells(shift, precision, ndimage.median_filter(shift, (5, 5, 1)))


def fit(cells):
    return fit_field(cells, 1, lambda blocks, free: [fit_block(block, free) for block in blocks])


def rms(errors):
    return np.sqrt(np.mean(np.sum(errors**2, axis=-1)))


@pytest.mark.parametrize("shape", [(30, 30), (40, 110)])
def test_noise_about_a_shift_leaves_no_wrinkles(shape):
    field = fit(observe(np.full((*shape, 2), (0.8, -0.4))))
    assert rms(field.shift - (0.8, -0.4)) < 0.03
    assert np.ptp(field.shift, axis=(0, 1)).max() < 0.05


@pytest.mark.parametrize(
    ("shape", "length_cells"),
    [((32, 32), 2), ((32, 32), 5), ((70, 110), 2), ((70, 110), 4), ((70, 110), 12), ((40, 240), 3)],
)
def test_the_posterior_states_the_error_that_the_field_has(shape, length_cells):
    truth = random_field(shape, length_cells)
    field = fit(observe(truth))
    error = rms(field.shift - truth)
    assert error < 0.9 * NOISE_PX / np.sqrt(length_cells)
    assert 0.75 < np.sqrt(field.variance.mean()) / error < 1.45
    assert np.median(field.noise) == pytest.approx(3 * NOISE_PX**2, rel=0.15)


def test_blocks_join_without_a_seam():
    truth = random_field((40, 130), 6)
    steps = np.abs(np.diff(fit(observe(truth)).shift - truth, 2, axis=1)).mean(axis=(0, 2))[8:-8]
    assert steps.max() < 2.5 * np.median(steps)


def test_a_plain_stays_smooth_beside_hills():
    truth = random_field((40, 140), 2) * np.clip((np.arange(140) - 90) / 10, 0, 1)[:, None]
    missed = fit(observe(truth)).shift - truth
    assert rms(missed[:, :40]) < 0.5 * rms(missed[:, 105:])


def test_scattered_gross_errors_do_not_pull_the_field():
    truth = random_field((32, 32), 5)
    clean = observe(truth)
    wrong = np.random.default_rng(2).random((32, 32, 1)) < 0.08
    spoilt = Cells(clean.shift + wrong * np.array([3, -3]), clean.precision, clean.expected)
    assert rms(fit(spoilt).shift - truth) < 1.3 * rms(fit(clean).shift - truth)


def test_the_error_grows_in_a_gap():
    truth, seen = random_field((40, 40), 3), np.ones((40, 40), bool)
    seen[12:28, 12:28] = False
    field = fit(observe(truth, seen))
    assert field.variance[20, 20] > 16 * np.median(field.variance[seen])
    assert np.mean(np.sum((field.shift - truth) ** 2, axis=-1)[~seen] < 4 * field.variance[~seen]) > 0.9
