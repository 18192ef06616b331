"""How time and memory grow with the scene, and fall with the workers."""

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import rasterio.shutil

from benchmarks.measure import cost_of, register_cost
from benchmarks.performance.scenes import optical_and_sar

_SIZES = {"Sentinel-2": (10_980, 10_980), "Sentinel-1": (25_750, 16_700)}
_LAYOUTS = {
    "striped.tif": {"driver": "GTiff", "compress": "lzw", "blockysize": 1},
    "lossless.jp2": {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100},
}


def workers(scratch: Path) -> Iterator[str]:
    pair = optical_and_sar(scratch, 8192, 8192)
    one, two = (register_cost(*pair, scratch / f"{count}", "--workers", count) for count in (1, 2))
    yield f"67 MP, one worker: {one}"
    yield f"67 MP, two workers: {two}; {one.wall_s / two.wall_s:.2f} times as fast"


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


def large(scratch: Path) -> Iterator[str]:
    for name, (width, height) in _SIZES.items():
        pair, folder, megapixels = (
            optical_and_sar(scratch, width, height),
            scratch / name,
            width * height / 1e6,
        )
        cost = cost_of(sys.executable, "-m", "benchmarks.performance.traced_run", *pair, folder)
        seconds = json.loads((folder / "report.json").read_text())["seconds"]
        seconds["the rest"] = cost.wall_s - sum(seconds.values())
        yield f"{name}, {megapixels:.0f} MP: {cost}; {cost.wall_s / megapixels:.2f} s/MP"
        yield from (f"  {stage}: {value / megapixels:.3f} s/MP" for stage, value in seconds.items())
    yield from _projection(json.loads((folder / "trace.json").read_text()), seconds["Fitting"])


def _projection(trace: dict, fitting_s: float) -> Iterator[str]:
    """All CPU time outside tasks counts as serial. A stage's tasks run in waves, and the network is free."""
    tasks = trace["tasks"].values()
    parallel_s = sum(map(sum, tasks))
    serial_s = trace["cpu_s"] - parallel_s
    yield f"{sum(map(len, tasks))} tasks, {parallel_s:.0f} CPU-s; the longest {max(map(max, tasks)):.1f} s"
    yield f"serial: {serial_s:.0f} CPU-s, {serial_s / trace['cpu_s']:.1%} of all"
    yield f"  fitting {fitting_s:.0f} s; the client's other work {trace['client_cpu_s'] - fitting_s:.0f} s"
    yield f"  compression, the scheduler and transfers {serial_s - trace['client_cpu_s']:.0f} s"
    for count in (16, 64, 256):
        waves_s = sum(
            max(math.ceil(len(stage) / count) * sum(stage) / len(stage), max(stage)) for stage in tasks
        )
        yield f"projection for {count} workers: {serial_s + waves_s:.0f} s, of which tasks {waves_s:.0f} s"
