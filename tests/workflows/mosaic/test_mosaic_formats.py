"""The stored formats. Every version ever written must stay readable; tests/samples holds one of each."""

import json
import shutil
from pathlib import Path

import pytest

import tilereg
from tilereg import InputError
from tilereg.io.results.store import Store
from tilereg.workflows.block.pairs.candidate import MatchSummary
from tilereg.workflows.block.published import Published
from tilereg.workflows.block.settings import MosaicSettings

SAMPLES = Path(__file__).parents[2] / "samples"
JOB = (SAMPLES / "mosaic-job-v1.toml").read_text("utf-8")


def job_of(folder, content):
    (folder / "job.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return MosaicSettings.read(folder / "job.toml", {})


def test_the_sample_job_opens_with_paths_relative_to_itself():
    job = MosaicSettings.read(SAMPLES / "mosaic-job-v1.toml", {"balance": False})
    assert job.output_folder == SAMPLES / "out" and job.dem == (str(SAMPLES / "dem.tif"),)
    assert (job.scenes, job.crs) == (("entrées/*.tif", "catalog.json"), "EPSG:3035")
    assert (job.for_pairs.max_shift, job.composite, job.balance) == (
        40,
        "feather",
        False,
    )


@pytest.mark.parametrize(
    "content",
    [
        JOB.encode("utf-8-sig"),
        JOB.encode("utf-16"),
        JOB.encode("cp1252"),
        JOB.replace("\n", "\r\n"),
        JOB.replace("= 1\n", '= "1"\n').replace("= 40\n", '= "40"\n'),
        JOB.replace("max_shift", "Max-Shift").replace("scenes", "SCENES").replace('"feather"', '"Feather"'),
    ],
    ids=["bom", "utf-16", "cp1252", "crlf", "quoted numbers", "case"],
)
def test_a_job_saved_otherwise_is_the_same_job(tmp_path, content, caplog):
    assert job_of(tmp_path, content) == job_of(tmp_path, JOB)
    assert ("Windows-1252" in caplog.text) == (content == JOB.encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scenes", "scnes", "'scnes'; the nearest is 'scenes'"),
        ("max_shift", "maxshift", "'maxshift'; the nearest is 'max_shift'"),
        ('output = "out"', "", "needs the setting output"),
        ("EPSG:3035", "Europe", "setting crs"),
        ("EPSG:3035", "EPSG:5773", "projected or geographic"),
        ("4000000,", "5000000,", "west, south, east and north"),
        ("4000000,", "", "west, south, east and north"),
        ("resolution = 20", "resolution = nan", "setting resolution"),
        ("dem =", "control_points =", "one pair of images"),
        ("balance = true", 'dates = ["03/04/2024", ".."]', "year-month-day"),
        ("balance = true", "dates = [2024-04-01, 2024-03-01]", "earlier date first"),
        ("balance = true", 'cloud_mask = "masks/{name}.tif"', "may stand in braces"),
        ("balance = true", 'cloud_mask = "clouds.tif"', "or an asset's name"),
        ("balance = true", "cloud_classes = [8, 9]", "name one with cloud_mask"),
        ("format_version = 1", "format_version = 2", "format version 2"),
        ("balance = true", "balance", "not valid TOML"),
        pytest.param("balance = true", "#" * 2**20, "too large", id="too large"),
    ],
)
def test_a_bad_job_is_named_with_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"job.toml.*{message}"):
        job_of(tmp_path, JOB.replace(old, new))


def test_newer_state_gets_a_clear_error(again, out, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("tilereg.io.results.store.FORMAT_VERSION", 2)
        Store(out / ".tilereg/mosaic").put("published", MatchSummary())
    with pytest.raises(InputError, match=r"published.npz has format version 2.*upgrade"):
        again()


def test_the_sample_report_is_taken_up_and_a_newer_one_is_not_replaced(block, tmp_path):
    sample = json.loads(
        Path(shutil.copy(SAMPLES / "mosaic-report-v1.json", tmp_path / "report.json")).read_text()
    )
    assert tilereg.mosaic(**block.settings, output=tmp_path, dry_run=True)["removed"] == ["a", "b", "broken"]
    published = Published.read(tmp_path)
    assert [row.name for row in published.used] == ["a", "b"]
    assert published.mosaic.width == sample["mosaic"]["width"]
    for part in ("scenes", "overlaps", "reference_matches"):
        assert sample[part][0].keys() <= block.report[part][0].keys()
    assert sample.keys() <= block.report.keys()
    (tmp_path / "report.json").write_text(json.dumps(sample | {"format_version": 2}))
    with pytest.raises(InputError, match=r"report.json has format version 2.*upgrade"):
        tilereg.mosaic(**block.settings, output=tmp_path)
