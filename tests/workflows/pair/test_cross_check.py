"""The learned cross-check through the whole pipeline: with a stand-in, and with trained weights if there are any."""

import os
import re

import numpy as np
import pytest

import tilereg
from tests.support.scenes import check_points, rms, true_error
from tilereg.io.config_file import read_config
from tilereg.matching import method
from tilereg.settings import Settings


@pytest.fixture
def network_missing_by(monkeypatch):
    """The last pass starts within a pixel, so a network that finds no offset is right."""

    def install(miss_px):
        def network(reference, moving):
            seeds = check_points(*reference.shape[::-1], margin=70)
            margin = (len(moving) - len(reference)) / 2
            return seeds, seeds + margin + miss_px(seeds[:, 1:] / len(reference))

        monkeypatch.setattr(method, "load_matcher", lambda name, weights: network)

    return install


def test_only_what_the_network_confirms_is_kept_and_a_great_loss_is_a_warning(pair, network_missing_by):
    network_missing_by(lambda down: 3 * (down < 0.65))
    result = tilereg.register(*pair, cross_check="lightglue", cross_check_tolerance=1.5)
    table = result.tiepoints
    assert np.mean(table.status[table.reference_row < 280] == "cross_check_mismatch") > 0.9
    assert np.mean(table.status[table.reference_row > 420] == "kept") > 0.9
    assert table.sigma_px[table.status == "cross_check_mismatch"].median() == pytest.approx(3, abs=0.5)
    assert re.search(
        r"cross-check left .* cross_check_tolerance = [34] ", " ".join(result.report["warnings"])
    )


def test_too_few_points_are_refused_with_a_tolerance_that_works(pair, network_missing_by):
    network_missing_by(lambda down: 2)
    with pytest.raises(tilereg.RegistrationRefused, match=r"cross-check left 0 of the \d+") as refusal:
        tilereg.register(*pair, cross_check="lightglue")
    advice = re.search(
        r"cross_check_tolerance = ([\d.]+) and cross_check_average = false", str(refusal.value)
    )
    tolerance = float(advice[1])
    assert 2 <= tolerance <= 3
    settings = {"cross_check_tolerance": tolerance, "cross_check_average": False}
    assert true_error(tilereg.register(*pair, cross_check="lightglue", **settings).transform) < 0.7


def test_no_tolerance_is_suggested_for_a_network_that_is_lost(pair, network_missing_by):
    network_missing_by(lambda down: 30)
    with pytest.raises(tilereg.RegistrationRefused, match=r"No tolerance .* without cross_check"):
        tilereg.register(*pair, cross_check="lightglue")


def test_a_network_that_cannot_load_stops_the_run_before_any_matching(pair, tmp_path, caplog):
    caplog.set_level("INFO", "tilereg")
    with pytest.raises(tilereg.InputError, match=r"learned extra|is missing"):
        tilereg.register(*pair, cross_check="lightglue", cross_check_weights=tmp_path)
    assert "Reading" in caplog.text and "Matching" not in caplog.text


def test_a_folder_of_weights_is_found_from_anywhere_and_a_hub_name_stays(tmp_path, monkeypatch):
    def weights(**values):
        return method.Method.of(Settings(cross_check="superglue", **values)).cross_check.weights

    (tmp_path / "weights").mkdir()
    (tmp_path / "a.toml").write_text('cross_check_weights = "weights"')
    assert weights(**read_config(tmp_path / "a.toml")) == str(tmp_path / "weights")
    monkeypatch.chdir(tmp_path)
    assert weights(cross_check_weights="weights") == str(tmp_path / "weights")
    assert weights(cross_check_weights="some/name") == "some/name"


@pytest.mark.skipif("TILEREG_LIGHTGLUE" not in os.environ, reason="set TILEREG_LIGHTGLUE to trained weights")
def test_trained_lightglue_registers_real_sar_alike_on_threads_and_on_a_cluster(data):
    from tilereg.tiling.execution.cluster import local_cluster

    def register():
        return tilereg.register(
            *(data / "chips" / "france" / f"{name}.tif" for name in ("optical", "sar")),
            cross_check="lightglue",
            cross_check_weights=os.environ["TILEREG_LIGHTGLUE"],
            cross_check_tolerance=4,
            cross_check_average=False,
            tile_size=240,
        )

    points = check_points(448, 448)
    on_threads = register().transform(points)
    with local_cluster(2, processes=True, dashboard=False):
        np.testing.assert_allclose(register().transform(points), on_threads, atol=1e-3)
    assert rms(on_threads - points) < 1.2
