"""How a mosaic's cost grows with the number of simulated scenes, and the adjustment of a large block.

python -m benchmarks.mosaic [scenes | adjustment]
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyproj
from affine import Affine

from benchmarks.measure import Cost, cost_of
from tests.support.simulated_block import SimulatedBlock
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.models.block.adjustment import adjust
from tilereg.models.block.local_corrections import fit_local_corrections
from tilereg.workflows.demo.run import write_simulated
from tilereg.workflows.demo.simulation import Landscape, pixel_centres

SIDE_PX, STEP_PX, MARGIN_PX = 640, 480, 16
TIME_RATIO, MEMORY_RATIO, ADJUSTMENT_S, ADJUSTMENT_GB = 12, 1.5, 60, 2
JOB = 'reference = "../reference.tif"\nscenes = ["*.tif"]\noutput = "out"\nmax_shift = 32\n'


def scenes(scratch: Path) -> bool:
    """SAR scenes in rows and columns, each with its own speckle and misplaced by up to 12 px each way."""
    side_px = 9 * STEP_PX + SIDE_PX + 2 * MARGIN_PX
    grid = Grid(side_px, side_px, Affine(10, 0, 500_000, 0, -10, 5_000_000), pyproj.CRS(32631).to_wkt())
    landscape, random = Landscape.random(side_px, side_px, seed=1), np.random.default_rng(2)
    write_simulated(scratch / "reference.tif", landscape.optical(seed=3), grid)

    def add(folder: str, row: float, column: float) -> str:
        window = Window(0, 0, SIDE_PX, SIDE_PX).moved(
            *(MARGIN_PX + int(at * STEP_PX) for at in (column, row))
        )
        shown = pixel_centres(SIDE_PX, SIDE_PX) + window.origin + random.uniform(-12, 12, 2)
        path = scratch / folder / f"r{row}c{column}.tif"
        write_simulated(path, landscape.radar(shown, int(random.integers(2**31)))[None], grid.part(window))
        return path.stem

    def run(folder: str, label: str) -> tuple[Cost, dict]:
        (scratch / folder / "job.toml").write_text(JOB)
        cost = cost_of(
            sys.executable, "-m", "tilereg", "mosaic", scratch / folder / "job.toml", "-q", "--strict"
        )
        report = json.loads((scratch / folder / "out" / "report.json").read_text())
        print(
            f"{label}: {cost.wall_s:.0f} s, {cost.cpu_s:.0f} CPU-s, {cost.peak_gb:.2f} GB; {report['pairs']}",
            flush=True,
        )
        print(f"    seconds by stage: {report['seconds']}", flush=True)
        return cost, report

    for folder, shape in ("warm-up", (1, 2)), ("ten", (2, 5)), ("hundred", (10, 10)):
        for row, column in np.ndindex(shape):
            add(folder, row, column)
    run("warm-up", "2 scenes, to compile the kernels")
    (ten, _), (hundred, _) = run("ten", "10 scenes"), run("hundred", "100 scenes")
    times, memory = hundred.wall_s / ten.wall_s, hundred.peak_gb / ten.peak_gb
    print(
        f"time × {times:.1f} (limit {TIME_RATIO}), CPU × {hundred.cpu_s / ten.cpu_s:.1f}, "
        f"memory × {memory:.2f} (limit {MEMORY_RATIO})"
    )

    run("hundred", "nothing new (the pairs are the last run's)")
    name = add("hundred", 4.5, 4.5)
    _, report = run("hundred", "one more")
    own = sum(
        name in (pair["first"], pair["second"]) for pair in report["overlaps"] + report["reference_matches"]
    )
    print(f"the new scene is in {own} pairs")
    return times <= TIME_RATIO and memory <= MEMORY_RATIO and report["pairs"]["matched_in_this_run"] == own


def adjustment() -> bool:
    """5,000 scenes as tie points alone. A third have control, and 50 pairs are wrong by 22 px."""
    wrong = {(scene, scene + 1): (20, 9) for scene in range(7, 5000, 100)}
    block = SimulatedBlock(50, 100).connect_all(range(0, 5000, 3), wrong)
    start, start_cpu = time.perf_counter(), time.process_time()
    found = adjust(block.nominal, block.connections)
    mappings = fit_local_corrections(
        found.mappings, [one for one, used in zip(block.connections, found.used, strict=True) if used], 64
    )
    wall_s, cpu_s = time.perf_counter() - start, time.process_time() - start_cpu
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    outvoted = {
        (one.first, one.second) for one, out in zip(block.connections, found.rejected, strict=True) if out
    }
    print(
        f"adjustment of {found.placed.sum():,} scenes and {len(block.connections):,} pairs: {wall_s:.0f} s (limit "
        f"{ADJUSTMENT_S}), {cpu_s:.0f} CPU-s, {peak_gb:.2f} GB (limit {ADJUSTMENT_GB}); "
        f"{len(outvoted)} pairs outvoted; the worst scene is off by {block.errors_px(mappings).max():.2f} px"
    )
    return (
        wall_s <= ADJUSTMENT_S and peak_gb <= ADJUSTMENT_GB and outvoted == set(wrong) and found.placed.all()
    )


def main(parts: list[str]) -> int:
    # The adjustment comes first, since its memory is this process's peak.
    holds = [adjustment()] if "adjustment" in parts else []
    if "scenes" in parts:
        with tempfile.TemporaryDirectory() as scratch:
            holds.append(scenes(Path(scratch)))
    return int(not (holds and all(holds)))


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:] or ["adjustment", "scenes"]))
