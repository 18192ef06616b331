"""Every version of stored matches must stay readable; tests/samples holds one of each."""

import os
import shutil
import time
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tilereg.io.results.store import Store
from tilereg.matching.matches import Matches
from tilereg.models.block.tie_points import TiePoints
from tilereg.workflows.block.pairs.candidate import MatchSummary

SAMPLES = Path(__file__).parents[2] / "samples"
CHECKPOINT, STATE = SAMPLES / "checkpoint-v1.bin", SAMPLES / "mosaic-state-v1.npz"


def matches(count):
    values = np.arange(8.0 * count).reshape(8, count) / 7
    return Matches(values[:2].T, values[2:4].T, *values[4:], np.arange(count, dtype="uint8"))


TILES = {5: matches(3), 0: matches(0), 2: matches(2)}


def upgraded(folder, key=CHECKPOINT.name):
    """The tiles that are found, each checked against what the sample holds."""
    store = Store(folder)
    store.upgrade_checkpoints()
    found = {tile: one for tile in range(9) if (one := store.get(f"{key}-{tile}", Matches)) is not None}
    for tile, one in found.items():
        np.testing.assert_equal(vars(one), vars(TILES[tile]))
    return set(found)


def damaged(sample, folder, place, flip, cut):
    content = bytearray(sample.read_bytes())
    at = int(place * len(content))
    content[at] ^= flip
    (folder / sample.name).write_bytes(content[:at] if cut else content)
    return folder


DAMAGE = {"place": st.floats(0, 1, exclude_max=True), "flip": st.integers(1, 255), "cut": st.booleans()}


def test_the_first_releases_checkpoints_open_whole(tmp_path):
    shutil.copy(CHECKPOINT, tmp_path)
    assert upgraded(tmp_path) == upgraded(tmp_path) == set(TILES)


@given(**DAMAGE)
def test_damage_loses_checkpoints_but_never_changes_one(tmp_path_factory, place, flip, cut):
    assert upgraded(damaged(CHECKPOINT, tmp_path_factory.mktemp("damaged"), place, flip, cut)) < set(TILES)


def test_a_checkpoint_under_another_key_is_not_trusted(tmp_path):
    shutil.copy(CHECKPOINT, tmp_path / "another")
    assert not upgraded(tmp_path, "another")


def test_a_record_is_forgotten_only_after_a_month_without_use(tmp_path):
    for key, age_days in ("old", 31), ("recent", 29), ("used", 400):
        Store(tmp_path).put(key, MatchSummary())
        os.utime(tmp_path / f"{key}.npz", (time.time() - age_days * 86_400,) * 2)
    store = Store(tmp_path)
    store.get("used", MatchSummary)
    store.forget_unused()
    Store(tmp_path).forget_unused()
    assert {path.stem for path in tmp_path.iterdir()} == {"recent", "used"}


def test_the_sample_record_opens():
    store = Store(SAMPLES)
    assert store.get(STATE.stem, MatchSummary) == MatchSummary(candidates=3, kept=2, held_out_px=0.25)
    assert store.get(STATE.stem, TiePoints).second_px.tolist() == [[12.5, 18.0], [112.5, 68.25]]


@given(**DAMAGE)
def test_a_damaged_record_is_never_misread(tmp_path_factory, place, flip, cut):
    store = Store(damaged(STATE, tmp_path_factory.mktemp("damaged"), place, flip, cut))
    for kind in MatchSummary, TiePoints:
        if found := store.get(
            STATE.stem, kind
        ):  # The byte was one that means nothing, such as a time in the zip.
            np.testing.assert_equal(vars(found), vars(Store(SAMPLES).get(STATE.stem, kind)))
