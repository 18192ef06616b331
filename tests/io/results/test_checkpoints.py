import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilereg.io.results.checkpoints import Checkpoint
from tilereg.matching.matches import Matches

SAMPLE = Path(__file__).parents[2] / "samples" / "checkpoint-v1.bin"


def matches(count):
    values = np.arange(8.0 * count).reshape(8, count) / 7
    return Matches(values[:2].T, values[2:4].T, *values[4:], np.arange(count, dtype="uint8"))


TILES = {5: matches(3), 0: matches(0), 2: matches(2)}


def assert_recalls(checkpoint, tiles):
    found = checkpoint.recall()
    assert list(found) == list(tiles)
    for tile in tiles:
        np.testing.assert_equal(vars(found[tile]), vars(TILES[tile]))


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoints") / SAMPLE.name


def test_the_stored_sample_still_reads(copy):
    assert_recalls(Checkpoint(shutil.copy(SAMPLE, copy)), TILES)


@given(st.integers(0, len(SAMPLE.read_bytes()) - 1), st.booleans())
def test_damage_loses_records_but_never_changes_one(copy, position, cut):
    content = bytearray(SAMPLE.read_bytes())
    content[position] ^= 0x10
    copy.write_bytes(content[:position] if cut else content)
    checkpoint = Checkpoint(copy)
    sound = len(checkpoint.recall())
    assert sound < len(TILES)
    for tile in list(TILES)[sound:]:
        checkpoint.record(tile, TILES[tile])
    assert_recalls(checkpoint, TILES)


def test_a_file_under_another_key_is_not_trusted(tmp_path):
    assert Checkpoint(shutil.copy(SAMPLE, tmp_path / "another")).recall() == {}
