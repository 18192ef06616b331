import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tilereg import InputError
from tilereg.io.config_file import read_config
from tilereg.io.results.model_file import model_text, read_model
from tilereg.io.results.reports import ResultReport
from tilereg.report import registration_page
from tilereg.settings import Settings
from tilereg.workflows.register.folder import ResultFolder

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("model-v*.json")), ids=lambda path: path.stem)
def test_every_stored_model_still_maps_points_as_it_did(path):
    points, expected = np.hsplit(np.loadtxt(path.with_suffix(".txt")), 2)
    model = read_model(path)
    np.testing.assert_allclose(model.to_moving(points), expected, atol=1e-4)
    np.testing.assert_allclose(model.to_reference(expected), points, atol=1e-3)


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("model-v1-*.json")), ids=lambda path: path.stem)
def test_a_model_is_written_as_the_first_release_wrote_it(path):
    def after_header(text):
        ordered = json.loads(text, object_pairs_hook=list)[3:]
        return [pair for pair in ordered if pair != ("by_frame", False)]

    assert after_header(model_text(read_model(path))) == after_header(path.read_text())


def test_the_stored_settings_file_still_reads():
    settings = Settings(**read_config(SAMPLES / "settings-v1.toml"))
    assert (settings.max_shift, settings.model, settings.moving_band) == (400, "affine", 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "upgrade"),
        ({"format": "other"}, "not a tilereg model"),
        ({"correction": {"type": "magic"}}, "magic"),
        ({"correction": {"type": "affine", "matrix": [1, 2]}}, "damaged"),
        ({"correction": {"type": "shift", "shift": [1, float("nan")]}}, "damaged"),
        ({"frame": [0] * 6}, "damaged"),
        ({"grid": None}, "damaged"),
        ({"moving": {"type": "shift", "shift": [1, 2]}}, "moving: the type 'shift'"),
        ({"correction": {"type": "shift", "shfit": [1, 2]}}, "correction.shfit"),
        ({"correction": {"type": "affine", "matrix": [[0, 0, None], [0, 0, 0]]}}, "correction.matrix"),
    ],
)
def test_a_damaged_model_is_named(tmp_path, change, cause):
    stored = json.loads((SAMPLES / "model-v1-shift.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(stored | change))
    with pytest.raises(InputError, match=rf"bad\.json.*{cause}"):
        read_model(tmp_path / "bad.json")


def test_the_stored_report_is_still_known_and_shown(tmp_path):
    shutil.copy(SAMPLES / "report-v1.json", tmp_path / "report.json")
    with ResultFolder(tmp_path) as output:
        output.check_replaceable(None, False, "--overwrite")
        assert "raw.tif" in registration_page(ResultReport.model_validate(output.report()), None, None)
