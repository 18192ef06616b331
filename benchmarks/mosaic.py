"""How the cost of a mosaic and of a stack grows with their simulated scenes, and the adjustment of a large block.

python -m benchmarks.mosaic [mosaic] [stack] [adjustment] [--scenes 100 1000]
"""

import argparse
import json
import resource
import sys
import tempfile
import time
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from benchmarks.measure import Cost, cost_of
from tests.support.simulated_block import SimulatedBlock
from tilereg.geometry.window import Window
from tilereg.models.block.adjustment import adjust
from tilereg.models.block.local_corrections import fit_local_corrections
from tilereg.workflows.demo.run import simulated_grid, write_simulated
from tilereg.workflows.demo.simulation import Landscape, pixel_centres

SIDE_PX = 512
STEP_PX = 384
MOST_SHIFT_PX = 12
FRAMES = {"mosaic": (4, 5), "stack": (1, 1)}  # Rows and columns. Each is taken again and again.
JOBS = {
    "mosaic": 'reference = "../reference.tif"\nscenes = ["*.tif"]\noutput = "out"\nmax_shift = 24\n',
    "stack": 'scenes = ["*.tif"]\noutput = "out"\nmax_shift = 16\n',
}
MOST_CPU_A_SCENE = 1.2  # Of the largest archive, against the smallest.
MOST_MEMORY = 1.5
MOST_FOR_A_NIGHT = 0.05  # Of a full run's CPU time.
ADJUSTMENT_S, ADJUSTMENT_GB = 60, 2


@dataclass
class Archive:
    """SAR scenes of a few frames, date after date, each with its own speckle and misplacement."""

    command: str
    folder: Path

    def __post_init__(self) -> None:
        width, height = (
            SIDE_PX + STEP_PX * (count - 1) + 2 * MOST_SHIFT_PX for count in FRAMES[self.command][::-1]
        )
        self.grid, self.landscape = simulated_grid(width, height), Landscape.random(width, height, seed=1)
        self.count = 0
        write_simulated(self.folder.parent / "reference.tif", self.landscape.optical(seed=3), self.grid)

    def grow_to(self, count: int) -> None:
        rows, columns = FRAMES[self.command]
        for number in range(self.count, count):
            visit, frame = divmod(number, rows * columns)
            corner = MOST_SHIFT_PX + STEP_PX * np.array(divmod(frame, columns)[::-1])
            error_px = np.random.default_rng(number).uniform(-MOST_SHIFT_PX, MOST_SHIFT_PX, 2)
            pixels = self.landscape.radar(pixel_centres(SIDE_PX, SIDE_PX) + corner + error_px, number)[None]
            name = f"sar_{date(2015, 1, 1) + timedelta(6 * visit):%Y%m%d}_{frame:02}.tif"
            window = Window(0, 0, SIDE_PX, SIDE_PX).moved(*corner.tolist())
            write_simulated(self.folder / name, pixels, self.grid.part(window))
        self.count = count

    def run(self, label: str) -> Cost:
        (self.folder / "job.toml").write_text(JOBS[self.command])
        cost = cost_of(
            sys.executable, "-m", "tilereg", self.command, self.folder / "job.toml", "-q", "--strict"
        )
        report = json.loads((self.folder / "out" / "report.json").read_text())
        print(
            f"{self.command}, {label}: {cost}; pairs {report['pairs']}; seconds {report['seconds']}",
            flush=True,
        )
        return cost


def growth(command: str, counts: list[int], scratch: Path) -> bool:
    """For each count, a full run, a night with nothing new, and a night with one new scene."""
    warm_up = Archive(command, scratch / "warm-up")
    warm_up.grow_to(2)
    warm_up.run("2 scenes, to compile the kernels")
    full, nights = [], []
    for count in counts:
        archive = Archive(command, scratch / str(count))
        archive.grow_to(count)
        full.append(archive.run(f"{count:,} scenes"))
        archive.run("nothing new (the pairs and seconds are the last run's)")
        archive.grow_to(count + 1)
        nights.append(archive.run("one more").cpu_s / full[-1].cpu_s)
    cpu = (full[-1].cpu_s / counts[-1]) / (full[0].cpu_s / counts[0])
    memory = full[-1].peak_gb / full[0].peak_gb
    print(
        f"{command}: CPU time a scene × {cpu:.2f} (limit {MOST_CPU_A_SCENE}), memory × {memory:.2f} (limit "
        f"{MOST_MEMORY}); a night takes {', '.join(map('{:.1%}'.format, nights))} (limit {MOST_FOR_A_NIGHT:.0%})"
    )
    return cpu <= MOST_CPU_A_SCENE and memory <= MOST_MEMORY and max(nights) <= MOST_FOR_A_NIGHT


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


def main() -> int:
    parser, known = argparse.ArgumentParser(description=__doc__), ["adjustment", *FRAMES]
    parser.add_argument("parts", nargs="*", default=known, help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--scenes", nargs="+", type=int, default=[100, 1000])
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"there is no part {unknown.pop()!r}")
    # The adjustment comes first, since its memory is this process's peak.
    holds = [adjustment()] if "adjustment" in arguments.parts else []
    for command in filter(FRAMES.__contains__, arguments.parts):
        with tempfile.TemporaryDirectory() as scratch:
            holds.append(growth(command, sorted(arguments.scenes), Path(scratch)))
    return int(not all(holds))


if __name__ == "__main__":
    raise SystemExit(main())
