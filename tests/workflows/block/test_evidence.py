from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np

from tests.support.scenes import write
from tilereg.io.raster.opening import open_scene
from tilereg.workflows.block.pairs.candidate import MatchSummary
from tilereg.workflows.block.pairs.evidence import looks_of, turns_of_trust


def test_radar_passes_are_told_apart_by_their_time_of_day(tmp_path):
    radar = open_scene(write(tmp_path / "s1_vv.tif", np.ones((8, 8), "uint8")), "moving")
    clocks = {
        "a": (5, 11, 22),
        "again": (5, 11, 24),
        "next track": (5, 19, 30),
        "evening": (17, 2, 0),
        "day": (0, 0, 0),
        "late": (23, 59, 58),
        "early": (0, 0, 3),
    }
    scenes = [
        SimpleNamespace(
            name=name, scene=radar, acquired=datetime(2024, 3, day, *clock, tzinfo=UTC), acquired_from="name"
        )
        for day, (name, clock) in enumerate(clocks.items(), 1)
    ]
    looks = looks_of(scenes)
    assert [name for name in clocks if looks["a"].is_same_pass(looks[name])] == ["a", "again"]
    others = [name for name in clocks if looks["a"].is_other_pass(looks[name])]
    assert others == ["next track", "evening", "late", "early"]
    assert [name for name in clocks if looks["late"].is_same_pass(looks[name])] == ["late", "early"]


def test_clear_optical_dates_come_first_then_radar_then_hazy_and_barely_matched_ones():
    clear, hazy, speckled = (MatchSummary(None, 100, 90, error_px) for error_px in (0.04, 0.2, 0.4))
    barely = MatchSummary(None, 100, 12, 0.04)
    pairs = {(0, 1): clear, (1, 2): clear, (2, 3): hazy, (2, 4): speckled, (0, 5): barely, (6, 7): clear}
    turns = turns_of_trust(np.array(list(pairs)), list(pairs.values()), np.arange(8) == 4, has_control=False)
    assert [np.flatnonzero(turn).tolist() for turn in turns] == [[0, 1, 2], [0, 1, 2, 4], list(range(8))]
