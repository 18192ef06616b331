"""Only the tiles that change are resampled. Scenes are placed by given shifts, with no matching."""

import numpy as np
import pytest
import rasterio
from affine import Affine

from tests.support.scenes import TRANSFORM, texture, write
from tests.support.stac import save
from tilereg.io.results.store import Store
from tilereg.models.corrections.affine import ShiftCorrection
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block.adjustment import PlacedScene
from tilereg.workflows.block.bands import mosaic_bands
from tilereg.workflows.block.footprints import footprint
from tilereg.workflows.block.inputs import BlockInputs
from tilereg.workflows.block.settings import MosaicSettings
from tilereg.workflows.mosaic import balancing, unchanged
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.mosaic.findings import grid_summary

GROUND = texture(40, 3600, seed=0).astype("float32") + 1000
# In a mosaic that starts with a, each of a, b and c has a tile of its own, and d lies on b.
LEFT = {"west": 0, "a": 500, "b": 1600, "c": 2650, "d": 1900}


@pytest.fixture
def night(tmp_path):
    """Return the number of tiles that were resampled, and the pixels of the mosaic and of its sources."""
    write(tmp_path / "reference.tif", GROUND)
    for day, (name, left) in enumerate(LEFT.items(), 1):
        placed = TRANSFORM * Affine.translation(left, 0)
        write(tmp_path / f"{name}_2024030{day}.tif", GROUND[:, left : left + 400] + day, transform=placed)

    def run(names, shifts=None, output="out", **settings):
        out, scenes = tmp_path / output, [tmp_path / f"{name}_*.tif" for name in names]
        inputs = BlockInputs(
            MosaicSettings(reference=tmp_path / "reference.tif", scenes=scenes, output=out, **settings)
        )
        placed = []
        for name, one in zip(names, inputs.scenes, strict=True):
            mapping = one.nominal.with_correction(ShiftCorrection(((shifts or {}).get(name, 0.3), 0)))
            placed.append(PlacedScene(one, mapping, footprint(mapping)))
        bands = mosaic_bands(inputs, inputs.scenes, {one.name: None for one in inputs.scenes})
        composer, draft = Composer(inputs, placed, bands, Store(out / "store")), out / "draft"
        draft.mkdir(parents=True, exist_ok=True)
        composer.write(draft, Runner())
        paths = [path.replace(out / path.name) for path in sorted(draft.iterdir())]
        composer.remember_tiles()
        rows = [
            {"name": one.opened.name, "source": one.opened.source, "status": "used", "number": number}
            for one, number in zip(composer.shown, composer.numbers, strict=True)
        ]
        save(out / "report.json", {"scenes": rows, "mosaic": grid_summary(composer.grid).as_dict()})
        days = np.zeros(9)
        days[composer.numbers] = [one.opened.acquired.day for one in composer.shown]
        with rasterio.open(paths[0]) as pixels, rasterio.open(paths[1]) as sources:
            return composer.tiles.resampled_in_this_run, np.array([pixels.read(1), days[sources.read(1)]])

    return run


@pytest.mark.parametrize("composite", ["newest", "feather", "median"])
def test_a_scene_that_comes_or_goes_costs_its_own_tiles(night, composite):
    count, before = night("abc", composite=composite)
    again, added = night("abcd", composite=composite)
    assert (count, again) == (3, 1)
    np.testing.assert_array_equal(added, night("abcd", output="fresh", composite=composite)[1])
    count, removed = night("abc", composite=composite)
    assert count == 1
    np.testing.assert_array_equal(removed, before)


def test_small_moves_are_let_be_but_do_not_add_up(night):
    night("abc")
    assert [night("abc", {"b": 0.3 + 0.008 * step})[0] for step in range(1, 5)] == [0, 0, 1, 0]


def test_another_setting_a_changed_scene_or_an_edited_mosaic_is_not_copied(night, tmp_path):
    night("abc")
    with rasterio.open(tmp_path / "c_20240304.tif", "r+") as scene:
        scene.write(scene.read() + 1)
    assert night("abc")[0] == 1 and night("abc", resampling="nearest")[0] == 3
    night("abc", output="other")
    for name in "mosaic.tif", "sources.tif":
        (tmp_path / "other" / name).replace(tmp_path / "out" / name)
    assert night("abc", resampling="nearest")[0] == 3


def test_a_large_mosaic_grows_westwards_by_whole_tiles(night, monkeypatch):
    monkeypatch.setattr(unchanged, "_LARGE_TILES", 3)
    _, before = night("abc")
    count, grown = night(["west", *"abc"])
    assert count == 1 and np.nanmax(grown[1, :, :1024]) == 1
    np.testing.assert_array_equal(grown[..., 1024:], before)


def test_a_balance_reads_only_new_overlaps_and_changes_only_their_tiles(night, monkeypatch):
    read, measure = [], balancing.overlap_brightness
    monkeypatch.setattr(
        balancing, "overlap_brightness", lambda *given: (read.append(len(given[1])), measure(*given))[1]
    )
    night("abc", balance=True)
    count, balanced = night("abcd", balance=True)
    assert count == 1 and night("abcd", balance=True)[0] == 0 and read == [1, 0]
    np.testing.assert_array_equal(balanced, night("abcd", output="fresh", balance=True)[1])
