import numpy as np
import pytest
from scipy import ndimage

from tilereg.features.detectors.harris import detect_moment_harris
from tilereg.features.log_gabor import FilterBank
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.keypoints import match_keypoints, sample_consensus
from tilereg.matching.matches import Status

SHIFT_PX = (27, 14)


def parcels(seed):
    random = np.random.default_rng(seed)
    nearest = ndimage.distance_transform_edt(random.random((300, 300)) > 0.004, return_indices=True)[1]
    return random.normal(size=(300, 300)).astype(np.float32)[*nearest]


@pytest.fixture(scope="module")
def pair():
    ground = parcels(0)
    noise = np.random.default_rng(1).normal(0, 0.1, ground.shape).astype(np.float32)
    return TileFeatures(ground[14:274, 27:287].copy(), FilterBank()), TileFeatures(
        noise - ground, FilterBank()
    )


def test_finds_the_shift_under_reversed_contrast_and_states_its_scatter(pair):
    matches = match_keypoints(*pair, detect_moment_harris)
    kept = matches[matches.kept]
    errors = kept.target - kept.source - SHIFT_PX
    assert len(kept) > 60
    assert np.abs(errors.mean(axis=0)).max() < 0.3
    assert kept.sigma_px == pytest.approx(errors.std(axis=0).max(), rel=0.3)
    assert len(np.unique(kept.target, axis=0)) == len(kept)


def test_the_radius_is_measured_from_the_offset(pair):
    near = match_keypoints(*pair, detect_moment_harris, 6, offset_px=(25, 15))
    assert near.kept.sum() > 60
    assert np.nanmax(np.abs(near.target - near.source - (25, 15))) <= 6
    assert (np.isnan(near.target[:, 0]) == (near.status == Status.NO_DATA)).all()


@pytest.mark.parametrize("radius_px", [None, 6, 30])
def test_unrelated_images_keep_next_to_nothing(pair, radius_px):
    matches = match_keypoints(
        pair[0], TileFeatures(parcels(5), FilterBank()), detect_moment_harris, radius_px
    )
    assert len(matches) > 200
    assert matches.kept.mean() < 0.06


def test_an_empty_tile_gives_no_rows(pair):
    empty = TileFeatures(np.full((100, 100), np.nan, np.float32), FilterBank())
    assert not len(match_keypoints(pair[0], empty, detect_moment_harris))
    assert not len(match_keypoints(empty, pair[1], detect_moment_harris))


def noisy_matches(right, wrong, linear=((1.02, 0.03), (-0.02, 0.99))):
    random = np.random.default_rng(0)
    source = random.uniform(0, 500, (right + wrong, 2))
    target = source @ np.array(linear) + (12, -30) + random.normal(0, 0.4, source.shape)
    target[right:] = random.uniform(0, 500, (wrong, 2))
    return source, target, random.uniform(0.8, 1, right + wrong)


def test_a_few_strict_matches_recover_the_loose_ones_among_97_percent_wrong():
    source, target, ratio = noisy_matches(30, 970)
    ratio[:24] = 0.5
    agreeing, misfit = sample_consensus(source, target, ratio, 3)
    assert np.flatnonzero(agreeing).tolist() == list(range(30))
    assert 0.25 < misfit[agreeing].std() < 0.5


def test_random_matches_have_no_consensus():
    agreeing, misfit = sample_consensus(*noisy_matches(0, 500), 3)
    assert not agreeing.any()
    assert np.isnan(misfit).all()


def test_matches_that_collapse_onto_one_place_have_no_consensus():
    assert not sample_consensus(*noisy_matches(50, 0, np.zeros((2, 2))), 3)[0].any()


def test_collinear_or_too_few_matches_have_no_consensus():
    line = np.outer(np.arange(30.0), (3, 4))
    for points in (line, line[:2], line[:0]):
        assert not sample_consensus(points, points + 1, np.ones(len(points)), 3)[0].any()
