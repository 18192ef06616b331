"""The papers' methods, through the whole pipeline."""

import numpy as np
import pytest

import tilereg
from tests.support import scenes
from tests.support.scenes import check_points, rms, true_error, write
from tilereg.matching import method
from tilereg.settings import PRESETS, Settings


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_recovers_the_simulated_warp(pair, preset):
    # An affine model cannot follow the warp's waves, which are 1.5 px high, and keypoints scatter by 2 px.
    limit = 0.7 + 0.8 * (PRESETS[preset]["model"] == "affine") + (PRESETS[preset].get("matcher") == "hosmi")
    assert true_error(tilereg.register(*pair, preset=preset).transform) < limit


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_registers_real_sar(data, preset):
    """The chip is aligned to about half a pixel."""
    result = tilereg.register(
        *(data / "chips" / "france" / f"{name}.tif" for name in ("optical", "sar")), preset=preset
    )
    points = check_points(448, 448)
    assert rms(result.transform(points) - points) < (
        2.5 if PRESETS[preset].get("matcher") == "hosmi" else 1.2
    )


@pytest.mark.parametrize("matcher", ["hosmi", "gradient"])
def test_each_matcher_refuses_unrelated_ground(pair, tmp_path, matcher):
    with pytest.raises(tilereg.RegistrationRefused):
        tilereg.register(pair[0], write(tmp_path / "other.tif", scenes.radar()[::-1]), matcher=matcher)


def test_a_setting_outranks_its_preset():
    settings = Settings(preset="HOPC", model="affine", template_size=200)
    assert (settings.detector, settings.model, settings.max_template_size) == ("harris", "affine", 200)


def test_the_cross_check_keeps_only_what_the_network_confirms(pair, monkeypatch):
    def network(reference, moving):
        """The last pass starts within a pixel, so no offset is right. In the upper half it says 3 px."""
        seeds = check_points(*reference.shape[::-1], margin=70)
        margin = (len(moving) - len(reference)) / 2
        return seeds, seeds + margin + 3 * (seeds[:, 1:] < len(reference) / 2)

    monkeypatch.setattr(method, "load_matcher", lambda name, weights: network)
    table = tilereg.register(*pair, cross_check="lightglue", cross_check_tolerance=1.5).tiepoints
    upper = table.reference_row < 280
    assert np.mean(table.status[upper] == "cross_check_mismatch") > 0.9
    assert np.mean(table.status[table.reference_row > 320] == "kept") > 0.9
