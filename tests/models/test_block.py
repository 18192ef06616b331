from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from tests.support.simulated_block import SimulatedBlock
from tilereg.models.block import graph
from tilereg.models.block.adjustment import adjust
from tilereg.models.block.brightness import balance
from tilereg.models.block.local_corrections import fit_local_corrections
from tilereg.models.block.tie_points import REFERENCE, Trust
from tilereg.models.block.turns import adjust_in_turns

SEEDS = st.integers(0, 1000)
ERRORS = st.builds(
    lambda size, turn: size * np.array([np.cos(turn), np.sin(turn)]), st.floats(4, 200), st.floats(0, 6.3)
)


def adjusted(block, **options):
    return adjust(block.nominal, block.connections, **options)


@given(SEEDS)
def test_scenes_without_control_are_placed_through_their_neighbours(seed):
    block = SimulatedBlock(3, 3, seed).connect_all(controlled=[0, 2, 6])
    found = adjusted(block)
    assert found.placed.all() and found.used.all()
    assert block.errors_px(found.mappings).max() < 0.2


def test_a_group_that_no_chain_joins_to_the_reference_is_not_placed():
    block = SimulatedBlock(1, 4)
    for pair in (REFERENCE, 0), (0, 1), (2, 3):
        block.connect(*pair)
    found = adjusted(block)
    assert found.placed.tolist() == [True, True, False, False] and not found.disputed.any()
    assert (
        not adjust(block.nominal, []).placed.any()
        and not adjust(block.nominal, block.connections[1:]).placed.any()
    )


@given(SEEDS, ERRORS, st.integers(0, 28))
def test_a_whole_wrong_pair_is_outvoted(seed, error, which):
    wrong = SimulatedBlock(3, 3).connect_all(range(9)).connections[which]
    block = SimulatedBlock(3, 3, seed).connect_all(range(9), {(wrong.first, wrong.second): error})
    found = adjusted(block)
    assert np.flatnonzero(found.rejected).tolist() == [which] and found.placed.all()
    assert block.errors_px(found.mappings).max() < 0.1


@given(SEEDS, ERRORS.filter(lambda error: np.hypot(*error) > 7), st.integers(0, 4))
def test_where_it_is_one_against_one_no_scene_is_placed_wrongly(seed, error, which):
    chain = [(REFERENCE, 0), (0, 1), (1, 2), (2, 3), (REFERENCE, 3)]
    block = SimulatedBlock(1, 4, seed)
    for place, pair in enumerate(chain):
        block.connect(*pair, error * (place == which))
    found = adjusted(block)
    assert found.disputed.any() and (block.errors_px(found.mappings)[found.placed] < 1).all()


def test_a_scene_that_contradicts_all_others_goes_alone():
    random = np.random.default_rng(0)
    pairs = [(REFERENCE, 4), *((min(4, k), max(4, k)) for k in range(9) if k != 4)]
    block = SimulatedBlock(3, 3).connect_all(range(9), {pair: random.uniform(-60, 60, 2) for pair in pairs})
    found = adjusted(block)
    assert np.flatnonzero(~found.placed).tolist() == np.flatnonzero(found.disputed).tolist() == [4]


def test_single_gross_errors_do_not_pull_the_block():
    block = SimulatedBlock(2, 2, spacing_px=150).connect_all([0])
    for connection in block.connections:
        connection.read().second_px[::7] += (9, -6)
    assert block.errors_px(adjusted(block).mappings).max() < 0.5


def test_a_scene_held_by_a_thin_noisy_strip_does_not_swing():
    errors = []
    for seed in range(20):
        block = SimulatedBlock(1, 2, seed, overlap=60, noise_px=0.3).connect_all([0])
        errors.append(block.errors_px(adjusted(block).mappings)[1])
    # A free affine model would be off by 0.3 px / √32 points × 530 px / 14 px × √2 = 2.8 px at the middle.
    assert np.mean(errors) < 0.4


def test_a_shear_that_is_well_measured_overcomes_the_prior():
    block = SimulatedBlock(1, 1).connect_all([0])
    image = block.nominal[0].image
    sheared = replace(image, transform=image.transform * Affine(1.02, 0.01, 0, 0, 0.99, 0))
    block.nominal[0] = replace(block.nominal[0], image=sheared, frame=~sheared.transform)
    assert block.errors_px(adjusted(block).mappings)[0] < 0.05
    assert not adjusted(block, shifts_only=True).mappings[0].correction.matrix[:, :2].any()


def test_local_models_take_up_waves_and_close_the_seams():
    block = SimulatedBlock(2, 3, wave_px=2, noise_px=0.05).connect_all(range(5))
    found = adjusted(block)
    assert found.used.all() and block.errors_px(found.mappings).min() > 1
    local = fit_local_corrections(found.mappings, block.connections, 64)
    assert block.errors_px(local)[:5].max() < 0.15
    for one in block.connections[5:]:
        # Between the tie points, which the fit has not seen.
        ground = block.corners[[one.first, one.second]].max(axis=0) + np.random.default_rng(0).uniform(
            20, 180, (50, 2)
        )
        first, second = (local[scene].to_grid(block.pixels(scene, ground)) for scene in one.scenes)
        assert np.hypot(*(first - second).T).mean() < 0.12


def test_scenes_that_an_affine_model_fits_get_no_local_model():
    block = SimulatedBlock(2, 2, noise_px=0.3).connect_all(range(3))
    assert {
        one.correction.name for one in fit_local_corrections(adjusted(block).mappings, block.connections, 64)
    } == {"affine"}


def test_one_pair_whose_points_share_their_noise_calls_for_no_local_model():
    block = SimulatedBlock(2, 2, noise_px=0.25).connect_all(range(4))
    points = block.connections[-1].read()
    shared = replace(points, second_px=points.fitted_px + 0.3, fitted_px=points.fitted_px + 0.3)
    mappings = adjusted(block).mappings
    block.connections[-1] = replace(block.connections[-1], read=lambda: shared)
    assert fit_local_corrections(mappings, block.connections, 64) == mappings


@pytest.mark.parametrize(
    ("templates", "off_px", "model"), [(0.5, 0.9, "affine"), (9, 0.9, "smooth"), (0.5, 2.5, "smooth")]
)
def test_a_gap_calls_for_local_models_only_beyond_its_pairs_standard_error(templates, off_px, model):
    """Half a template with points of 0.35 px places a pair to 0.5 px, and nine place it to 0.12 px."""
    block = SimulatedBlock(2, 2, noise_px=0.35).connect_all(range(4))
    mappings, points = adjusted(block).mappings, block.connections[-1].read()
    moved_px, count = points.fitted_px + np.array([off_px, 0]), len(points.fitted_px)
    off = replace(points, second_px=moved_px, fitted_px=moved_px, own_share=np.full(count, templates / count))
    block.connections[-1] = replace(block.connections[-1], read=lambda: off)
    assert fit_local_corrections(mappings, block.connections, 64)[3].correction.name == model


@given(
    st.lists(
        st.tuples(st.integers(-1, 5), st.integers(0, 5)).filter(lambda pair: pair[0] != pair[1]),
        min_size=2,
        max_size=12,
    )
)
def test_one_rejected_pair_disputes_just_the_scenes_that_another_single_choice_would_move(pairs):
    rejected, *accepted = pairs

    def joined(pairs):
        found = {-1}
        for _ in range(6):
            found |= {scene for pair in pairs if found & set(pair) for scene in pair}
        return found

    expected, whole = set(), joined(accepted)
    for place in range(len(accepted) if whole >= set(rejected) else 0):
        cut_off = whole - joined(accepted[:place] + accepted[place + 1 :])
        expected |= cut_off if len(cut_off & set(rejected)) == 1 else set()
    assert set(np.flatnonzero(graph.disputed(6, np.array(accepted), np.array([rejected])))) == expected


def test_balancing_undoes_known_gains_and_offsets_and_leaves_a_lone_scene():
    gains, offsets = np.array([1.0, 2.0, 0.5, 3.0]), np.array([0.0, 30.0, -5.0, 9.0])
    ends, truth = np.array([[0, 1], [1, 2], [0, 2]]), np.array([[10, 20, 40], [50, 70, 75], [np.nan] * 3])
    quartiles = (truth[:, None] * gains[ends, None] + offsets[ends, None])[..., None]
    gain, offset = (values[:, 0] for values in balance(4, ends, quartiles, np.ones(3)))
    assert (gain * (33 * gains + offsets) + offset)[:3].std() == pytest.approx(0, abs=1e-3)
    assert (gain[:3].prod(), gain[3], offset[3]) == pytest.approx((1, 1, 0), abs=1e-4)


def repeats(leans_px, seed=0):
    """Scenes of one footprint, each with control. Their pairs with each other are off by how they lean."""
    block = SimulatedBlock(1, len(leans_px), seed, side=400, overlap=400)
    for scene in range(len(leans_px)):
        block.connect(REFERENCE, scene, trust=Trust.FIRM)
    for first, second in combinations(range(len(leans_px)), 2):
        block.connect(first, second, (leans_px[second] - leans_px[first], 0))
    return block


@pytest.mark.parametrize(("ascending", "descending"), [(1, 1), (3, 2), (9, 1), (4, 4)])
@pytest.mark.parametrize("lean_px", [1, 2.5, 7])
def test_no_number_of_leaning_passes_outvotes_the_reference(ascending, descending, lean_px):
    block = repeats([lean_px] * ascending + [-lean_px] * descending)
    found = adjusted(block)
    assert found.placed.all() and found.rejected.sum() == ascending * descending
    assert block.errors_px(found.mappings).max() < 0.1


def test_one_pair_that_is_far_off_evicts_neither_scene():
    block = repeats([0, 60])
    found = adjusted(block)
    assert found.placed.all() and block.errors_px(found.mappings).max() < 0.1


def test_firm_control_is_outvoted_where_no_lean_could_explain_it():
    block = SimulatedBlock(1, 4, side=400, overlap=400)
    for scene in range(4):
        block.connect(REFERENCE, scene, (50 * (scene == 2), 0), trust=Trust.FIRM)
    for pair in combinations(range(4), 2):
        block.connect(*pair)
    found = adjusted(block)
    assert np.flatnonzero(found.rejected).tolist() == [2] and block.errors_px(found.mappings).max() < 0.1


@pytest.mark.parametrize("wrong", [(0, 1), (0, 2), (1, 2)])
@pytest.mark.parametrize("error_px", [4, 40])
def test_among_three_dates_a_weak_pair_that_disagrees_evicts_none(wrong, error_px):
    block = SimulatedBlock(1, 3, side=400, overlap=400)
    for pair in combinations(range(3), 2):
        block.connect(*pair, (error_px * (pair == wrong), 0), Trust.WEAK if pair == wrong else Trust.PLAIN)
    found = adjusted(block, has_control=False)
    assert found.placed.all() and np.ptp(centres(block, found.mappings), axis=0).max() < 0.1


def centres(block, mappings):
    """Where each scene's middle is put, less where it truly lies."""
    middle = np.full((1, 2), block.side / 2)
    return np.concatenate([one.to_grid(middle) for one in mappings]) - middle - block.corners


@given(SEEDS, ERRORS)
def test_without_control_the_largest_group_keeps_its_mean_position(seed, error):
    block = SimulatedBlock(1, 7, seed, side=400, overlap=400)
    for pair in (*combinations(range(2, 7), 2), (0, 1)):
        block.connect(*pair, error * (pair == (2, 3)))
    found = adjusted(block, has_control=False)
    assert np.flatnonzero(found.placed).tolist() == [2, 3, 4, 5, 6] and found.rejected.sum() == 1
    mean_px = centres(block, block.nominal)[2:].mean(axis=0)
    assert abs(centres(block, found.mappings)[2:] - mean_px).max() < 0.15


def in_turns(block, turns, fixed):
    def solve(pairs, has_control):
        return adjust(block.nominal, pairs, has_control=has_control)

    masks = [np.isin(range(len(block.nominal)), turn) for turn in turns]
    return adjust_in_turns(block.nominal, block.connections, masks, fixed, False, solve)


@pytest.mark.parametrize("first", [[1], [1, 3], [0, 2, 4]])
def test_later_turns_follow_the_first_and_do_not_move_it(first):
    block = SimulatedBlock(1, 5, side=400, overlap=400)
    for pair in combinations(range(5), 2):
        block.connect(*pair)
    alone, found = in_turns(block, [first], {}), in_turns(block, [first, range(5)], {})
    mean_px = centres(block, block.nominal)[first].mean(axis=0)
    assert found.placed.all() and abs(centres(block, found.mappings) - mean_px).max() < 0.15
    assert (centres(block, found.mappings) == centres(block, alone.mappings))[first].all()

    again = in_turns(block, [range(5)], {scene: found.mappings[scene] for scene in (0, 1, 4)})
    assert again.used.all() and again.mappings[4] is found.mappings[4]
    assert abs(centres(block, again.mappings) - mean_px).max() < 0.15
