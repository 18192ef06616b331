import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from tilereg.models.block.partners import choose_partners, further_partners


def squares(corners, side=100):
    return [shapely.box(x, y, x + side, y + side) for x, y in corners]


def groups(count, pairs):
    """Each scene's lowest relative, by plain repeated relabelling."""
    labels = list(range(count))
    for first, second in pairs:
        old, new = sorted((labels[first], labels[second]), reverse=True)
        labels = [new if label == old else label for label in labels]
    return labels


def partners(count, pairs):
    return np.bincount(np.ravel(pairs), minlength=count)


@pytest.mark.parametrize("kinds", [1, 2, 3])
def test_a_long_series_has_about_ten_partners_a_date_at_most(kinds):
    outlines = squares(np.random.default_rng(0).uniform(0, 5, (300, 2)))
    pairs = choose_partners(outlines, [date % kinds for date in range(300)])
    assert len(set(pairs)) == len(pairs) <= 4 * 300 and set(groups(300, pairs)) == {0}
    assert partners(300, pairs).min() >= 3 and partners(300, pairs).max() <= 10


def test_a_new_date_changes_no_earlier_pair():
    outlines = squares(np.random.default_rng(1).integers(0, 3, (120, 2)) * 80)
    before, after = choose_partners(outlines[:-1], [0] * 119), choose_partners(outlines, [0] * 120)
    assert after[: len(before)] == before and {later for _, later in after[len(before) :]} == {119}


@given(st.integers(0, 1000), st.sampled_from([150, 400, 900]))
def test_scattered_scenes_stay_as_connected_as_all_their_overlaps_would_make_them(seed, spread):
    outlines = squares(np.random.default_rng(seed).uniform(0, spread, (60, 2)))
    overlaps = [(a, b) for b in range(60) for a in range(b) if outlines[a].intersects(outlines[b])]
    pairs = choose_partners(outlines, [0] * 60)
    assert set(pairs) <= set(overlaps) and groups(60, pairs) == groups(60, overlaps)
    assert len(pairs) <= 5 * 60


def test_every_long_seam_of_a_grid_is_matched_in_whatever_order_its_scenes_come():
    corners = np.random.default_rng(0).permutation(list(np.ndindex(6, 6)))
    pairs = choose_partners(squares(corners * 80), [0] * 36)
    assert sum(abs(corners[a] - corners[b]).sum() == 1 for a, b in pairs) == 60


@given(st.integers(0, 1000))
def test_the_clear_dates_of_a_cloudy_series_find_each_other(seed):
    outlines, kinds = squares([(0, 0)] * 80), [0] * 80
    clear = np.random.default_rng(seed).random(80) < 0.3
    tried = set(choose_partners(outlines, kinds))
    for _ in range(2):
        matched = [pair for pair in sorted(tried) if clear[list(pair)].all()]
        tried |= set(further_partners(outlines, kinds, matched, tried))
    found = np.array(groups(80, [pair for pair in tried if clear[list(pair)].all()]))
    assert len(set(found[clear])) == 1 and len(tried) <= 9 * 80
