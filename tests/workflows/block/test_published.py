"""A source that fails must not shrink the mosaic."""

import json
import shutil

import pytest

import tilereg
from tests.support.mosaic_scenes import write_job, write_reference, write_scene
from tests.support.stac import catalogue, item, link, save
from tilereg.workflows.block.inputs import BlockInputs
from tilereg.workflows.block.settings import MosaicSettings

SOURCES = ["drives/*/*.tif", "in/*.tif", "later/*.tif", "stac/catalog.json"]


@pytest.fixture
def folder(tmp_path):
    """An archive, and the part of its mosaic's report that the next run reads."""
    write_reference(tmp_path)
    paths = "drives/1/a.tif", "drives/1/b.tif", "drives/2/c.tif", "in/d.tif", "stac/e.tif"
    for path in paths:
        write_scene(tmp_path / path, "a")
    (tmp_path / "later").mkdir()
    save(tmp_path / "stac/catalog.json", catalogue(link("item", "item.json")))
    save(tmp_path / "stac/item.json", item("e"))
    rows = [{"name": path[-5], "source": str(tmp_path / path), "status": "used"} for path in paths]
    report = {"format": "tilereg-mosaic-report", "scenes": rows, "empty_sources": ["later/*.tif"]}
    save(tmp_path / "out/report.json", report)
    write_job(tmp_path / "job.toml", reference="reference.tif", scenes=SOURCES, output="out")
    return tmp_path


def removed(folder, **changes):
    inputs = BlockInputs(MosaicSettings.read(folder / "job.toml", changes))
    inputs.check_nothing_is_lost(inputs.skipped)
    return inputs.removed


@pytest.mark.parametrize(
    ("path", "content", "message"),
    [
        ("in/d.tif", None, r"in/\*.tif yields nothing, so d would be removed"),
        ("drives/2/c.tif", None, "drives/2 is empty"),
        ("drives/1/a.tif", "half", "a is published, and cannot be read"),
        ("stac/e.tif", None, "e is published, and cannot be read"),
        ("stac/item.json", None, "e would be removed, and may be in .*item.json"),
        ("stac/catalog.json", json.dumps(catalogue()), "catalog.json yields nothing"),
    ],
)
def test_a_fault_stops_the_run_unless_the_removal_is_meant(folder, path, content, message):
    (folder / path).write_text(content) if content else (folder / path).unlink()
    with pytest.raises(tilereg.InputError, match=f"{message}.*--allow-removal"):
        removed(folder)
    assert "--allow-removal" in tilereg.mosaic(folder / "job.toml", dry_run=True)["reason"]
    removed(folder, allow_removal=True)


def test_ordinary_changes_stop_nothing(folder):
    (folder / "later/new.tif").write_text("half")
    shutil.move(folder / "in/d.tif", folder / "drives/2")
    assert removed(folder) == []
    shutil.move(folder / "drives/2/d.tif", folder / "in")
    (folder / "later/new.tif").unlink()
    (folder / "drives/1/a.tif").unlink()
    assert removed(folder) == ["a"]
    assert removed(folder, scenes=SOURCES[:3]) == ["a", "e"]
