"""How time and memory grow with the scene, and depend on its format."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio.shutil

from benchmarks.measure import Cost, cost_of, register_cost, row
from benchmarks.performance.scenes import SENTINEL_2, mirrored, optical_and_sar

# Neighbouring Sentinel-2 tiles are this far apart.
_TILE_STEP_PX = 10_000
_LAYOUTS = {
    "striped.tif": {"driver": "GTiff", "compress": "lzw", "blockysize": 1},
    "lossless.jp2": {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100},
}


def formats(scratch: Path) -> Iterator[str]:
    pair = optical_and_sar(scratch, 5490, 5490)
    tiled = register_cost(*pair, scratch / "tiled")
    yield f"30 MP, tiled: {tiled}"
    for name, layout in _LAYOUTS.items():
        copies = [scratch / f"{path.stem}-{name}" for path in pair]
        for path, copy in zip(pair, copies, strict=True):
            rasterio.shutil.copy(path, copy, **layout)
        cost = register_cost(*copies, scratch / f"out-{name}")
        yield f"30 MP, {name}: {cost}; ratio {cost.wall_s / tiled.wall_s:.2f}"


def whole_scene(scratch: Path, size: tuple[int, int], shrink: int) -> Iterator[str]:
    width, height = (side // shrink for side in size)
    cost = register_cost(*optical_and_sar(scratch, width, height), scratch / "out", "--workers", 2)
    yield from _by_stage(cost, scratch / "out", width * height / 1e6)


def mosaic(scratch: Path, shrink: int) -> Iterator[str]:
    """Four SAR scenes of a Sentinel-2 tile's size, each misplaced in its own way, on one optical reference."""
    side, step = SENTINEL_2[0] // shrink, _TILE_STEP_PX // shrink
    mirrored(scratch / "reference.tif", "optical", side + step, side + step)
    for (down, across), shift_px in zip(np.ndindex(2, 2), (-12, 5, 20, -7), strict=True):
        mirrored(
            scratch / f"scene-{down}{across}.tif",
            "sar",
            side,
            side,
            1,
            shift_px,
            (across * step, down * step),
        )
    job = scratch / "job.toml"
    job.write_text('reference = "reference.tif"\nscenes = ["scene-*.tif"]\noutput = "out"\n')
    cost = cost_of(sys.executable, "-m", "tilereg", "mosaic", job, "-q", "--strict", "--workers", 2)
    yield from _by_stage(cost, scratch / "out", 4 * side**2 / 1e6)
    overlaps = json.loads((scratch / "out" / "report.json").read_text())["overlaps"]
    yield f"seams, median px: {[one['after_px']['median'] for one in overlaps if one.get('after_px')]}"


def _by_stage(cost: Cost, folder: Path, megapixels: float) -> Iterator[str]:
    seconds = json.loads((folder / "report.json").read_text())["seconds"]
    seconds["Starting and stopping"] = cost.wall_s - sum(seconds.values())
    yield row("Stage", f"Seconds a megapixel, of {megapixels:.0f}")
    yield from (row(stage, f"{value / megapixels:.3f}") for stage, value in seconds.items())
    yield row("**All**", f"**{cost.wall_s / megapixels:.2f}**: {cost}")
