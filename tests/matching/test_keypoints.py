import numpy as np
import pytest
from scipy import ndimage

from tilereg.features.detectors.harris import Corners, detect_moment_harris
from tilereg.features.log_gabor import FilterBank
from tilereg.features.tile_features import TileFeatures
from tilereg.matching.consensus import Consensus
from tilereg.matching.keypoints import choose_keypoints, match_keypoints
from tilereg.matching.matches import Status

SHIFT_PX = (27, 14)


def parcels(seed):
    random = np.random.default_rng(seed)
    nearest = ndimage.distance_transform_edt(random.random((300, 300)) > 0.004, return_indices=True)[1]
    return random.normal(size=(300, 300)).astype(np.float32)[*nearest]


def match(reference, moving, radius_px=None, offset_px=(0, 0)):
    def choose(tile):
        return choose_keypoints(detect_moment_harris(tile), tile.usable, 4000, by_blocks=False)

    return match_keypoints(reference, moving, choose, Consensus(3), radius_px, offset_px)


@pytest.fixture(scope="module")
def pair():
    ground = parcels(0)
    noise = np.random.default_rng(1).normal(0, 0.1, ground.shape).astype(np.float32)
    return TileFeatures(ground[14:274, 27:287].copy(), FilterBank()), TileFeatures(
        noise - ground, FilterBank()
    )


def test_finds_the_shift_under_reversed_contrast_and_states_its_scatter(pair):
    matches = match(*pair)
    kept = matches[matches.kept]
    errors = kept.target - kept.source - SHIFT_PX
    assert len(kept) > 60
    assert np.abs(errors.mean(axis=0)).max() < 0.3
    assert kept.sigma_px == pytest.approx(errors.std(axis=0).max(), rel=0.3)
    assert len(np.unique(kept.target, axis=0)) == len(kept)


def test_the_radius_is_measured_from_the_offset(pair):
    near = match(*pair, 6, offset_px=(25, 15))
    assert near.kept.sum() > 60
    assert np.nanmax(np.abs(near.target - near.source - (25, 15))) <= 6
    assert (np.isnan(near.target[:, 0]) == (near.status == Status.NO_DATA)).all()


@pytest.mark.parametrize("radius_px", [None, 6, 30])
def test_unrelated_images_keep_next_to_nothing(pair, radius_px):
    matches = match(pair[0], TileFeatures(parcels(5), FilterBank()), radius_px)
    assert len(matches) > 200
    assert matches.kept.mean() < 0.06


def test_an_empty_tile_gives_no_rows(pair):
    empty = TileFeatures(np.full((100, 100), np.nan, np.float32), FilterBank())
    assert not len(match(pair[0], empty))
    assert not len(match(empty, pair[1]))


def test_each_block_gives_its_quota_however_faint_its_corners():
    positions = np.random.default_rng(0).uniform(0, (384, 256), (3000, 2))
    corners, usable = Corners(positions, positions[:, 0]), np.ones((256, 384), bool)
    by_blocks, overall = (choose_keypoints(corners, usable, 610, blocks) for blocks in (True, False))
    assert (np.histogram2d(*by_blocks.T, (3, 2), ((0, 384), (0, 256)))[0] == 10).all()
    assert len(overall) == 60 and overall[:, 0].min() > 256
