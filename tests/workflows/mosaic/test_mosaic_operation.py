import json
import multiprocessing
import os
import shutil
import signal

import filelock
import numpy as np
import pytest
import rasterio

import tilereg
from tests.support import mosaic_victim
from tests.support.mosaic_scenes import FAST, cut, error_px, snapshot, statuses, write_job, write_scene
from tilereg.io.raster.opening import open_scene
from tilereg.workflows.block.pairs import selection
from tilereg.workflows.mosaic import composing


def products(folder):
    """Scenes keep their numbers from run to run, so the raster of sources is compared by their names."""
    found = {
        name: content for name, (content, _) in snapshot(folder).items() if not name.startswith("report.")
    }
    names = {
        row.get("number"): row["name"] for row in json.loads((folder / "report.json").read_text())["scenes"]
    }
    with rasterio.open(folder / "sources.tif") as sources:
        numbers = sources.read(1)
    return found | {"sources.tif": {names.get(one): (numbers == one).tobytes() for one in np.unique(numbers)}}


def test_with_nothing_new_nothing_is_touched(block, again, out):
    before = {
        path: path.stat().st_mtime_ns for path in out.rglob("*") if path.is_file() and path.name != "lock"
    }

    assert again() == json.loads((out / "report.json").read_text())
    assert {path: path.stat().st_mtime_ns for path in before} == before


def test_scenes_that_come_and_go_give_the_mosaic_of_a_run_from_scratch(block, tmp_path):
    job, (a, _, c) = {**block.settings, "output": tmp_path / "out"}, block.paths.values()
    first = tilereg.mosaic(**job | {"scenes": [c, a]})
    assert list(statuses(first).values()) == ["unconnected", "used"]
    second = tilereg.mosaic(**job)
    assert second["pairs"]["matched_in_this_run"] == 3 and second["pairs"]["all"] > 3
    assert products(tmp_path / "out") == products(block.output)

    (tmp_path / "out/scenes" / block.names["b"] / "notes.txt").write_text("mine")
    third = tilereg.mosaic(**job | {"scenes": [a]})
    assert third["pairs"]["matched_in_this_run"] == 0 and third["mosaic"]["width"] < 305
    kept = {name for name in snapshot(tmp_path / "out") if name.startswith("scenes")}
    assert kept == {f"scenes/{block.names['a']}/model.json", f"scenes/{block.names['b']}/notes.txt"}
    assert not (tmp_path / "out/scenes" / block.names["c"]).exists()


def test_stored_matches_survive_a_renamed_folder_idle_settings_and_a_scenes_absence(block, out, tmp_path):
    moved = [shutil.copy2(path, tmp_path) for path in (block.settings["reference"], *block.paths.values())]
    job = {**FAST, "reference": moved[0], "output": out, "tile_size": 512, "cross_check_tolerance": 1}
    tilereg.mosaic(**job, scenes=moved[1:3], resampling="nearest")
    assert tilereg.mosaic(**job, scenes=moved[1:], dry_run=True)["pairs"]["to_match"] == 0
    assert tilereg.mosaic(**job, scenes=moved[1:], template_size=64, dry_run=True)["pairs"]["to_match"] > 3


def test_files_of_one_name_size_and_time_do_not_share_their_matches(tmp_path):
    twins = [write_scene(tmp_path / f"{gain}/vv.tif", "a", cut("a") // gain) for gain in (1, 2)]
    for path in twins:
        os.utime(path, (0, 0))
    assert twins[0].stat().st_size == twins[1].stat().st_size
    assert len({open_scene(path, "moving").fingerprint for path in twins}) == 2


def test_bad_scenes_are_named_skipped_and_tried_again_when_they_change(block, run, out, tmp_path):
    folder = tmp_path / "incoming"
    for name, profile in ("half", {}), ("half_packed", {"compress": "deflate"}):
        whole = write_scene(
            folder / f"{name}.tif", "d", driver="COG", blocksize=128, **{"compress": "none"} | profile
        ).read_bytes()
        (folder / f"{name}.tif").write_bytes(whole[: len(whole) * 3 // 4])
    (folder / "text.tif").write_text("an interrupted download")
    write_scene(folder / "floats.tif", "a", cut("a").astype("float32"))
    write_scene(folder / "bands.tif", "a", np.stack([cut("a")] * 2))
    write_scene(folder / "other.tif", "d", cut("a")[::-1])
    write_scene(folder / "far.tif", "a", error=(9000, 0))
    write_scene(folder / "plain.tif", "a", crs=None)
    (folder / "plain.tif.aux.xml").write_text("<PAMDataset/>")
    listed = [*block.paths.values(), "incoming/*", "missing.tif"]
    job = write_job(tmp_path / "job.toml", **block.settings | {"scenes": listed, "output": "out"})

    done = run("mosaic", job, "--workers", 2)

    found = statuses(json.loads((out / "report.json").read_text()))
    assert done.exit_code == 0 and found == {
        **dict.fromkeys(block.names.values(), "used"),
        **dict.fromkeys(["half", "half_packed", "text", "plain", "missing"], "unreadable"),
        **dict.fromkeys(["floats", "bands"], "incompatible"),
        **dict.fromkeys(["other", "far"], "unconnected"),
    }
    assert "half_packed.tif" in done.stderr and products(out) == products(block.output)
    strict = run("mosaic", job, "--strict")
    assert strict.exit_code == 2 and "Nothing is new" in strict.stdout and "8 more" in strict.stderr
    (folder / "half_packed.tif").write_bytes(whole)
    assert statuses(tilereg.mosaic(job))["half_packed"] == "used" and error_px(out, "d", "half_packed") < 0.4


def test_no_usable_scene_exits_3_and_leaves_the_last_mosaic(block, run, again, out, tmp_path):
    before = snapshot(out)
    job = write_job(tmp_path / "job.toml", **block.settings | {"scenes": block.paths["c"], "output": "out"})
    done = run("mosaic", job)
    assert done.exit_code == 3 and "refusal.html" in done.stderr
    refused = snapshot(out)
    assert refused.items() > before.items() and refused.keys() - before.keys() == {
        "refusal.json",
        "refusal.html",
    }
    assert run("mosaic", job).exit_code == 3 and snapshot(out) == refused
    assert again()["status"] == "mosaicked" and snapshot(out) == before

    with pytest.raises(tilereg.RegistrationRefused, match="no scene was found"):
        again(scenes=tmp_path / "*.tif", output=tmp_path / "new")
    assert set(snapshot(tmp_path / "new")) == {"report.json", "report.html"}


def test_a_source_that_empties_keeps_the_mosaic_until_the_removal_is_allowed(block, run, out, tmp_path):
    (tmp_path / "mount").mkdir()
    before, scenes = snapshot(out), [block.paths["a"], block.paths["b"], "mount/*.tif"]
    job = write_job(tmp_path / "job.toml", **block.settings | {"scenes": scenes, "output": "out"})
    stopped = run("mosaic", job)
    assert stopped.exit_code == 2 and "yields nothing" in stopped.stderr and snapshot(out) == before
    assert run("mosaic", job, "--allow-removal").exit_code == 0
    report = json.loads((out / "report.json").read_text())
    assert report["warnings"] == [f"{block.names['c']} is no longer found, and is removed"]
    assert "Nothing is new" in run("mosaic", job).stdout


@pytest.mark.parametrize("harm", ["cut short", "replaced"])
@pytest.mark.parametrize(
    ("owner", "step"), [(selection.PairSelection, "match"), (composing.Composer, "write")]
)
def test_a_scene_that_changes_during_the_run_is_left_for_the_next(
    block, again, out, tmp_path, monkeypatch, owner, step, harm
):
    late, original = write_scene(tmp_path / "d.tif", "d"), getattr(owner, step)

    def meddling(*arguments):
        monkeypatch.undo()
        os.truncate(late, 9000) if harm == "cut short" else write_scene(late, "d", cut("d") + 1)
        return original(*arguments)

    monkeypatch.setattr(owner, step, meddling)
    row = again(scenes=[*block.paths.values(), late])["scenes"][-1]
    assert "changed during the run" in row["reason"] and products(out) == products(block.output)


@pytest.fixture(scope="module")
def forks():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.support.mosaic_victim"])
    return context


@pytest.fixture(scope="module")
def smaller(block, tmp_path_factory):
    """The mosaic before scene b has come."""
    folder = tmp_path_factory.mktemp("smaller") / "out"
    tilereg.mosaic(**block.settings | {"scenes": [block.paths["a"], block.paths["c"]]}, output=folder)
    return folder


@pytest.mark.parametrize("stage", mosaic_victim.STAGES)
def test_a_kill_at_any_stage_leaves_a_whole_mosaic_and_a_rerun_finishes(
    block, smaller, forks, tmp_path, stage
):
    out = shutil.copytree(smaller, tmp_path / "out")
    job = {**block.settings, "output": out}
    victim = forks.Process(target=mosaic_victim.run_until, args=(stage, job))
    victim.start()
    victim.join()
    assert victim.exitcode == -signal.SIGKILL
    if stage == "Publishing":
        assert (out / "mosaic.tif").read_bytes() in [
            (one / "mosaic.tif").read_bytes() for one in (smaller, block.output)
        ]
    else:
        assert snapshot(out) == snapshot(smaller)
    matched = tilereg.mosaic(**job)["pairs"]["matched_in_this_run"]
    assert products(out) == products(block.output)
    assert matched < 3 or stage == "Reading new scenes"


def test_a_second_run_is_kept_out_but_a_dry_run_is_not(again, out):
    with filelock.FileLock(out / ".tilereg" / "lock"):
        with pytest.raises(tilereg.InputError, match="another run"):
            again()
        assert again(dry_run=True)["up_to_date"]


def test_a_dry_run_says_what_would_be_done_and_writes_nothing(block, run, out, tmp_path):
    before, listed = snapshot(out), [block.paths["b"], block.paths["c"], write_scene(tmp_path / "d.tif", "d")]
    job = write_job(tmp_path / "job.toml", **block.settings | {"scenes": listed, "output": "out"})
    lines = run("mosaic", job, "--dry-run").stdout.splitlines()
    assert [line.split()[0] for line in lines[:4]] == ["known", "known", "new", "removed"]
    assert "about 1 of" in lines[4] and snapshot(out) == before
    tilereg.mosaic(job, output=tmp_path / "new", dry_run=True)
    assert not (tmp_path / "new").exists()


def test_damaged_state_and_output_are_made_again(block, again, out):
    records = sorted((out / ".tilereg/mosaic").glob("?" * 32 + ".npz"), key=lambda path: path.stat().st_size)
    content = bytearray(records[-1].read_bytes())
    content[len(content) // 2] ^= 1
    records[-1].write_bytes(content)
    shutil.copy(records[-2], records[-3])
    records[0].write_bytes(b"")
    (out / "sources.tif").unlink()
    assert again()["pairs"]["matched_in_this_run"] >= 2 and products(out) == products(block.output)
    (out / "report.json").write_text("{")
    assert again()["status"] == "mosaicked"


def test_an_output_among_the_scenes_does_not_feed_itself_and_twin_names_stay_apart(block, tmp_path):
    for name, place in ("a", "scenes/x/<b>& é.tif"), ("b", "scenes/y/<B>& é.TIF"):
        write_scene(tmp_path / "in [1]" / place, name)
    shutil.copy(block.settings["reference"], tmp_path / "in [1]")
    job = write_job(
        tmp_path / "in [1]/job.toml",
        reference="reference.tif",
        scenes="**/*.[tT][iI][fF]",
        output=".",
        **FAST,
    )
    report = tilereg.mosaic(job)
    assert tilereg.mosaic(job) == report and list(statuses(report).values()) == ["used"] * 2
    for name, row in zip("ab", report["scenes"], strict=True):
        assert row["name"].replace("-", "").isalnum() and error_px(job.parent, name, row["name"]) < 0.25
    with pytest.raises(tilereg.InputError, match="part of this job's output"):
        tilereg.mosaic(job, reference="mosaic.tif")


def test_files_of_others_are_not_replaced(again, saved, tmp_path):
    other = shutil.copytree(saved, tmp_path / "other")
    with pytest.raises(tilereg.InputError, match="no mosaic job wrote"):
        again(output=other)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference": "nothing.tif"}, "nothing.tif does not exist"),
        ({"scenes": "unmounted/*.tif"}, "unmounted does not exist"),
        ({"scenes": "catalog.json"}, "catalog.json"),
        ({"resolution": 1e-4}, "the limit is"),
        ({"scenes": [f"{number}.tif" for number in range(20_001)]}, "more than 20,000 files"),
    ],
)
def test_an_unusable_job_leaves_the_last_mosaic(again, out, changes, message):
    before = snapshot(out)
    with pytest.raises(tilereg.InputError, match=message):
        again(**changes)
    assert snapshot(out) == before


def test_a_setting_that_has_no_effect_is_in_the_report(again):
    assert any("the setting height is not used" in warning for warning in again(height=10)["warnings"])
