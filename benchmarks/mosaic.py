"""How the cost of a mosaic and of a stack grows with their simulated scenes, and the adjustment of a large block.

python -m benchmarks.mosaic [region] [repeats] [stack] [adjustment] [--scenes 100 1000] [--side 640] [--processes]
"""

import argparse
import json
import resource
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass, replace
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

MOST_SHIFT = 3 / 160  # Of a scene's side, each way. It is 12 px in 640.
MOSAIC_JOB = 'reference = "../reference.tif"\nscenes = ["*.tif"]\noutput = "out"\n'
STACK_JOB = 'scenes = ["*.tif"]\noutput = "out"\n'
MOST_CPU_A_SCENE = 1.2  # Of the largest archive, against the smallest.
MOST_MEMORY = 1.5
MOST_FOR_A_NIGHT = 0.05  # Of a full run's CPU time.
ADJUSTMENT_S, ADJUSTMENT_GB = 60, 2


@dataclass(frozen=True)
class Layout:
    """Frames that overlap by a quarter. Once all are taken, they are taken again."""

    command: str
    job: str
    search: float
    """`max_shift`, as a share of the side."""
    rows: int
    columns: int


LAYOUTS = {
    "region": Layout("mosaic", MOSAIC_JOB, 1 / 20, 10, 10),
    "repeats": Layout("mosaic", MOSAIC_JOB, 1 / 20, 1, 4),
    "stack": Layout("stack", STACK_JOB, 1 / 40, 1, 1),
}


class Archive:
    """SAR scenes, date after date, each with its own speckle and misplacement."""

    def __init__(self, layout: Layout, side_px: int, folder: Path) -> None:
        self.layout, self.side_px, self.folder = layout, side_px, folder
        self.step_px, self.shift_px, self.count = side_px * 3 // 4, round(MOST_SHIFT * side_px), 0
        width, height = (
            side_px + self.step_px * (count - 1) + 2 * self.shift_px
            for count in (layout.columns, layout.rows)
        )
        self.grid, self.landscape = simulated_grid(width, height), Landscape.random(width, height, seed=1)
        write_simulated(folder.parent / "reference.tif", self.landscape.optical(seed=3), self.grid)

    def grow_to(self, count: int) -> None:
        rows, columns, side_px = self.layout.rows, self.layout.columns, self.side_px
        middle = (
            rows // 2 * columns + columns // 2
        )  # Each visit starts there, where a scene has most neighbours.
        for number in range(self.count, count):
            visit, frame = number // (rows * columns), (number + middle) % (rows * columns)
            corner = self.shift_px + self.step_px * np.array(divmod(frame, columns)[::-1])
            error_px = np.random.default_rng(number).uniform(-self.shift_px, self.shift_px, 2)
            pixels = self.landscape.radar(pixel_centres(side_px, side_px) + corner + error_px, number)[None]
            name = f"sar_{date(2015, 1, 1) + timedelta(6 * visit):%Y%m%d}_{frame:02}.tif"
            window = Window(0, 0, side_px, side_px).moved(*corner.tolist())
            write_simulated(self.folder / name, pixels, self.grid.part(window))
        self.count = count

    def run(self, label: str, *flags: str) -> Cost:
        job = self.folder / "job.toml"
        job.write_text(f"{self.layout.job}max_shift = {round(self.layout.search * self.side_px)}\n")
        cost = cost_of(sys.executable, "-m", "tilereg", self.layout.command, job, "-q", "--strict", *flags)
        report = json.loads((self.folder / "out" / "report.json").read_text())
        print(f"{label}: {cost}; pairs {report['pairs']}; seconds {report['seconds']}", flush=True)
        return cost


def growth(name: str, counts: list[int], side_px: int, flags: list[str], scratch: Path) -> bool:
    """For each count, a full run with these `flags`, a night with nothing new, and a night with one new scene."""
    layout = LAYOUTS[name]
    warm_up = Archive(replace(layout, rows=1, columns=1), side_px, scratch / "warm-up")
    warm_up.grow_to(2)
    warm_up.run(f"{name}: 2 scenes, to compile the kernels")
    archive, full, nights = Archive(layout, side_px, scratch / "scenes"), [], []
    for count in counts:
        shutil.rmtree(archive.folder / "out", ignore_errors=True)
        archive.grow_to(count)
        full.append(archive.run(f"{count:,} scenes", *flags))
        archive.run("nothing new (the pairs and seconds are the last run's)")
        archive.grow_to(count + 1)
        nights.append(archive.run("one more").cpu_s / full[-1].cpu_s)
    cpu = (full[-1].cpu_s / counts[-1]) / (full[0].cpu_s / counts[0])
    memory = full[-1].peak_gb / full[0].peak_gb
    print(
        f"{name}: CPU time a scene × {cpu:.2f} (limit {MOST_CPU_A_SCENE}), memory × {memory:.2f} (limit "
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
    parser, known = argparse.ArgumentParser(description=__doc__), ["adjustment", *LAYOUTS]
    parser.add_argument("parts", nargs="*", default=known, help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--scenes", nargs="+", type=int, default=[100])
    parser.add_argument("--side", type=int, default=640, help="of each scene, in pixels")
    parser.add_argument("--processes", action="store_true", help="for the full runs, in place of threads")
    arguments = parser.parse_args()
    flags = ["--processes"] * arguments.processes
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"there is no part {unknown.pop()!r}")
    # The adjustment comes first, since its memory is this process's peak.
    holds = [adjustment()] if "adjustment" in arguments.parts else []
    for name in filter(LAYOUTS.__contains__, arguments.parts):
        with tempfile.TemporaryDirectory() as scratch:
            holds.append(growth(name, sorted(arguments.scenes), arguments.side, flags, Path(scratch)))
    return int(not all(holds))


if __name__ == "__main__":
    raise SystemExit(main())
