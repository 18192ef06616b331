import numpy as np
import pytest

from tilereg.matching.consensus import Consensus, sample_consensus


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


@pytest.mark.parametrize(("rivals", "kept"), [(15, 45), (28, 0)])
def test_a_consensus_needs_a_lead_over_the_next_best(rivals, kept):
    source, target, ratio = noisy_matches(45 + rivals, 20)
    target[:rivals] += (40, -25)
    assert Consensus(3).find(source, target, ratio)[0].sum() == 45
    assert Consensus(3, least_lead=1.8).find(source, target, ratio)[0].sum() == kept
