"""What the benchmarks share: the real data, and the cost of a command."""

import contextlib
import os
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import rasterio

DATA = Path(os.environ.get("TILEREG_DATA", Path(__file__).parents[2] / "shared" / "data"))
SAN_ANTONIO = DATA / "sentinel" / "san_antonio"


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    peak_gb: float
    """The proportional set size of the command and all its children, sampled ten times a second."""

    def __str__(self) -> str:
        return f"{self.wall_s:.1f} s, {self.cpu_s:.1f} CPU-s, {self.peak_gb:.2f} GB"


def cost_of(*command: object) -> Cost:
    before, start, peak = _children_cpu_s(), time.perf_counter(), 0
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            parent = psutil.Process(process.pid)
            family = parent, *parent.children(recursive=True)
            peak = max(peak, sum(one.memory_full_info().pss for one in family))
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.1)
    if process.returncode:
        raise SystemExit(f"exit status {process.returncode} from {command}")
    return Cost(time.perf_counter() - start, _children_cpu_s() - before, peak / 1e9)


def register_cost(reference: Path, moving: Path, output: Path, *options: object) -> Cost:
    return cost_of(
        sys.executable, "-m", "tilereg", "register", reference, moving, "-o", output, "-q", *options
    )


def row(*cells: object) -> str:
    """A line of a table in the docs."""
    return f"| {' | '.join(map(str, cells))} |"


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def grey(path: Path) -> np.ndarray:
    with rasterio.open(path) as source:
        return source.read().mean(axis=0, dtype="float32")


def phasepack_cpu_s(image: np.ndarray) -> float:
    """With the papers' settings, in pieces of 1,024 px: phasepack is quicker so, and needs less memory."""
    with warnings.catch_warnings(action="ignore"):
        from phasepack import phasecong
    start = time.process_time()
    for top, left in np.ndindex(*(-(-size // 1024) for size in image.shape)):
        piece = image[top * 1024 :, left * 1024 :][:1024, :1024]
        phasecong(piece, nscale=4, norient=6, minWaveLength=3, mult=1.6, sigmaOnf=0.55, k=2.0)
    return time.process_time() - start
