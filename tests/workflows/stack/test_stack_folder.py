import json
import os
import shutil
from pathlib import Path

import numpy as np
import pystac
import pytest
import rasterio
import xarray as xr
from affine import Affine

import tilereg
from tests.support.mosaic_scenes import snapshot, statuses, write_job
from tests.support.scenes import TRANSFORM, write
from tests.support.series import (
    CLOUDY,
    FAST,
    FIRST,
    LATE,
    RADAR,
    SECOND,
    apart_px,
    pixels_of,
    raster_of,
    write_date,
)
from tilereg.geometry.window import Window
from tilereg.io.results.mosaic_reports import StackReport
from tilereg.workflows.block.published import Published
from tilereg.workflows.stack import publishing
from tilereg.workflows.stack.earlier import EarlierStack
from tilereg.workflows.stack.settings import StackSettings

ROOT = Path(__file__).parents[3]


def errors_px(stack, dates, holders):
    """Of each date's shift, where the `holders` keep their mean position."""
    truth = np.array([date.shift_px for date in dates]) - np.mean([one.shift_px for one in holders], axis=0)
    found = stack.dates.loc[[date.name for date in dates], ["shift_col", "shift_row"]]
    return np.hypot(*(found.to_numpy() - truth).T)


def test_the_optical_dates_hold_the_stack_and_radar_follows_them(series):
    assert (errors_px(series.stack, [FIRST, SECOND, RADAR], [FIRST, SECOND]) < [0.05, 0.05, 0.4]).all()
    assert (
        series.stack.dates.status[CLOUDY.name] == "cloudy" and not raster_of(series.output, CLOUDY).exists()
    )


def test_every_date_is_written_on_one_grid_with_its_own_bands(series):
    grids = set()
    for date in FIRST, RADAR, SECOND:
        with rasterio.open(raster_of(series.output, date)) as raster:
            grids.add((raster.crs, raster.transform, raster.shape))
            assert raster.count == len(date.pixels) and raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    assert len(grids) == 1
    assert apart_px(pixels_of(series.output, FIRST)[1], pixels_of(series.output, SECOND)[1]) < 0.05


def test_the_collection_leads_to_every_date(series):
    items = list(pystac.Collection.from_file(series.output / "collection.json").get_items())
    assert [(item.id, item.datetime.date()) for item in items] == [
        (date.name, date.day) for date in (FIRST, RADAR, SECOND)
    ]
    assert Path(items[1].assets["registered"].get_absolute_href()) == raster_of(series.output, RADAR)
    assert items[0].get_collection().extent.temporal.intervals[0][1].date() == SECOND.day


def test_apply_brings_another_raster_of_a_date_onto_the_stacks_grid(series, run, tmp_path):
    done = run("apply", series.output / "scenes" / FIRST.name, series.paths[0], "-o", tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as applied:
        assert (
            done.exit_code == 0
            and abs(applied.read().astype(int) - pixels_of(series.output, FIRST)).max() <= 1
        )


def test_the_page_names_the_cloudy_date_and_charts_the_rest(series):
    page = (series.output / "report.html").read_text()
    assert "3 of 4" in page and f"{CLOUDY.name} is left out" in page and page.count('alt="Chart.') == 2


def test_a_new_date_leaves_the_published_ones_until_they_are_adjusted_again(series, run, out, tmp_path):
    job = write_job(tmp_path / "job.toml", scenes=series.paths, output="out", **FAST)
    before = snapshot(out)
    assert "new" in run("stack", job, "--dry-run").stdout and snapshot(out) == before

    assert "Stacked 4 of 5" in run("stack", job).stdout
    after = snapshot(out)
    for name in before:
        if name.startswith("scenes"):  # A raster is not even written again.
            assert after[name] == before[name] if name.endswith(".tif") else after[name][0] == before[name][0]
    assert errors_px(tilereg.stack(job), [LATE], [FIRST, SECOND]) < 0.05
    assert apart_px(pixels_of(out, FIRST)[1], pixels_of(out, LATE)[1]) < 0.05
    done = run("stack", job, "--strict")
    assert done.exit_code == 2 and "Nothing is new" in done.stdout and snapshot(out) == after

    assert " 0 matched now" in run("stack", job, "--readjust").stdout
    assert errors_px(tilereg.stack(job), [FIRST, SECOND, LATE], [FIRST, SECOND, LATE]).max() < 0.05
    assert apart_px(pixels_of(out, FIRST)[1], pixels_of(out, LATE)[1]) < 0.05


def test_dates_stay_through_a_copy_of_the_archive_and_the_loss_of_its_first_date(series, out, tmp_path):
    copy = shutil.copyfile(series.paths[3], tmp_path / series.paths[3].name)
    stack = tilereg.stack([copy], output=out, **FAST)
    assert np.array_equal(pixels_of(out, SECOND), pixels_of(series.output, SECOND))
    assert not stack.report["scenes"][0]["new"] and not raster_of(out, FIRST).parent.exists()


def test_a_replaced_date_is_placed_anew_and_a_damaged_raster_is_written_again(series, out, tmp_path):
    moved = write(
        tmp_path / series.paths[0].name,
        FIRST.pixels,
        nodata=0,
        transform=TRANSFORM * Affine.translation(3, 0),
    )
    os.truncate(raster_of(out, SECOND), 1000)
    stack = tilereg.stack([moved, series.paths[3]], output=out, **FAST)
    assert f"{FIRST.name} has changed" in str(stack.report["warnings"])
    assert apart_px(pixels_of(out, FIRST)[1], pixels_of(series.output, FIRST)[1]) < 0.05
    assert np.array_equal(pixels_of(out, SECOND), pixels_of(series.output, SECOND))


def test_a_new_date_that_changes_during_the_run_is_left_for_the_next(series, out, tmp_path, monkeypatch):
    late, original = write_date(tmp_path, LATE), publishing.stack_report

    def meddling(*arguments):
        monkeypatch.undo()
        write(late, LATE.pixels + 1, nodata=0)
        return original(*arguments)

    monkeypatch.setattr(publishing, "stack_report", meddling)
    stack = tilereg.stack([*series.paths[:-1], late], output=out, **FAST)
    assert f"{late.name} changed during the run" in str(stack.report["warnings"])
    assert not raster_of(out, LATE).exists()


def test_a_reference_holds_the_dates_but_moves_no_published_one_unasked(series, out, tmp_path):
    placed = TRANSFORM * Affine.translation(*LATE.shift_px)
    job = {"reference": write(tmp_path / "true.tif", LATE.pixels, transform=placed), "output": out, **FAST}
    stack = tilereg.stack(series.paths[:1], balance=True, **job)
    assert "--readjust" in str(stack.report["warnings"]) and "setting balance" in str(
        stack.report["warnings"]
    )
    assert np.array_equal(pixels_of(out, FIRST), pixels_of(series.output, FIRST))
    found = tilereg.stack(series.paths[:1], readjust=True, **job).dates.iloc[0]
    assert (found.shift_col, found.shift_row) == pytest.approx(FIRST.shift_px, abs=0.05)


def test_a_zarr_cube_has_each_sensors_bands_and_grows_without_resampling_the_rest(series, out):
    paths = series.paths[:-1]
    tilereg.stack(paths[1:], output=out, format="zarr", **FAST)
    chunk = (out / "stack.zarr/registered/1.0.0.0").stat().st_ino
    stack = tilereg.stack(paths, output=out, format="zarr", **FAST)
    assert (out / "stack.zarr/registered/2.0.0.0").stat().st_ino == chunk and not list(out.rglob("*.tif"))

    cube = xr.open_zarr(out / "stack.zarr", decode_coords="all")["registered"]
    assert cube.time.dt.date.values.tolist() == [FIRST.day, RADAR.day, SECOND.day]
    assert cube.band.values.tolist() == ["optical_1", "optical_2", "optical_3", "radar_1"]
    assert abs(cube[2, :3].fillna(0) - pixels_of(series.output, SECOND)).max() <= 0.5
    assert abs(cube[1, 3:].fillna(0) - pixels_of(series.output, RADAR)).max() <= 1
    assert cube[1, :3].isnull().all() and cube[0, 3].isnull().all()
    np.testing.assert_array_equal(stack.warp(), cube)
    assert "cube" in pystac.Collection.from_file(out / "collection.json").assets


def test_a_zarr_cube_keeps_its_unit_when_dates_in_another_become_the_majority(tmp_path):
    power = (RADAR.pixels[:, :160, :160] / np.float32(600)) ** 2
    for night in ["linear", "linear"], ["dB"] * 3, ["dB"]:
        for unit in night:
            path = tmp_path / f"sar_2024030{len(list(tmp_path.glob('*.tif'))) + 1}.tif"
            with rasterio.open(write(path, 10 * np.log10(power) if unit == "dB" else power), "r+") as raster:
                raster.units = [unit]
        tilereg.stack(tmp_path / "*.tif", output=tmp_path / "out", format="zarr", **FAST)
    medians = xr.open_zarr(tmp_path / "out/stack.zarr")["registered"].compute().median(["band", "y", "x"])
    assert medians.to_numpy() == pytest.approx([np.median(power)] * 6, rel=0.05)


def test_the_grid_stays_when_the_folder_of_its_area_of_interest_is_renamed(series):
    job = {"scenes": "*.tif", "output": series.output}
    asked = StackSettings(aoi="old/field.geojson", **job).model_dump(mode="json")
    earlier = EarlierStack(
        series.output, Published.read(series.output).model_copy(update={"settings": asked})
    )
    fresh = earlier.lattice.part(Window(0, 0, 50, 50))
    assert earlier.grid(fresh, StackSettings(aoi="new/field.geojson", **job)).width > 200
    assert earlier.grid(fresh, StackSettings(aoi="old/forest.geojson", **job)) == fresh


def test_a_source_that_yields_nothing_or_a_lost_report_leaves_the_stack(series, run, out, tmp_path):
    (tmp_path / "empty").mkdir()
    job = write_job(tmp_path / "job.toml", scenes=["empty/*.tif", series.paths[0]], output="out", **FAST)
    before = snapshot(out)
    assert run("stack", job).exit_code == 2 and snapshot(out) == before
    (out / "report.json").write_text("{")
    with pytest.raises(tilereg.InputError, match=r"report\.json is missing or damaged.*--readjust"):
        tilereg.stack(series.paths, output=out, **FAST)


@pytest.mark.parametrize(("count", "reason"), [(0, "no scene was found"), (1, "needs two dates")])
def test_too_few_dates_are_refused(series, run, tmp_path, count, reason):
    job = write_job(tmp_path / "job.toml", scenes=["*.tif", *series.paths[:count]], output="out")
    done = run("stack", job)
    assert done.exit_code == 3 and reason in done.stderr
    assert reason in (tmp_path / "out/report.html").read_text().lower()


def test_a_mosaic_and_a_stack_keep_out_of_each_others_folders(series, out):
    with pytest.raises(tilereg.InputError, match="no mosaic job wrote"):
        tilereg.mosaic(reference=series.paths[0], scenes=series.paths[1], output=out)


def test_the_sample_report_opens_whole(series):
    sample = json.loads((ROOT / "tests/samples/stack-report-v1.json").read_text())
    assert StackReport.model_validate(sample).as_dict() == sample
    assert statuses(sample) == statuses(series.stack.report) and sample.keys() <= series.stack.report.keys()


def test_the_shipped_job_finds_the_demos_dates(run, tmp_path):
    (tmp_path / "pipelines").mkdir()
    job = shutil.copy(ROOT / "pipelines" / "stack.toml", tmp_path / "pipelines")
    assert "None is real data" in run("demo", "--stack", "-o", tmp_path / "demo").stdout
    assert run("stack", job, "--dry-run").stdout.count("new ") == 8
    assert (
        StackSettings.read(job, {}).for_pairs
        == StackSettings.read(tmp_path / "demo/stack.toml", {}).for_pairs
    )
