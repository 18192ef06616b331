"""A Sentinel-1 scene's pixels on a scheduler and two workers that are processes of their own, and a projection."""

import heapq
import json
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measure import cost_of, row
from benchmarks.performance.scenes import SENTINEL_1, optical_and_sar
from tests.support.clusters import separate_cluster

_BYTES_A_SECOND = 10e9 / 8
_IDLE_S = 10
# The tasks that read the images, each with the share of the two files that one pass of them may read.
_READS = {"survey_tile": 0.5, "correlate": 1.0, "resample": 0.5}


@dataclass(frozen=True)
class Measured:
    groups: list[tuple[str, list[float]]]
    """A name and each task's CPU seconds, for each set of tasks that can run side by side."""
    client_s: float
    scheduler_s: float
    workers_s: float
    """CPU seconds, less what an idle cluster spends."""
    moved_bytes: int
    """Between any two processes."""
    input_bytes: int

    @property
    def tasks_s(self) -> float:
        return sum(sum(times) for _, times in self.groups)

    @property
    def passes(self) -> float:
        """How many times over the two files are read, if no worker has a tile from an earlier pass."""
        return sum(_READS.get(name, 0) for name, _ in self.groups)

    def projected_s(self, workers: int) -> dict[str, float]:
        """No part is taken to overlap another, and every byte crosses one link."""
        reading_s = sum(sum(times) for name, times in self.groups if name == "survey_tile")
        spread_s = max(self.workers_s - self.tasks_s, 0) + (self.passes - 1) * reading_s
        return {
            "tiles": sum(_makespan(times, workers) for _, times in self.groups if len(times) > 1)
            + spread_s / workers,
            "single tasks": sum(times[0] for _, times in self.groups if len(times) == 1),
            "client and scheduler": self.client_s + self.scheduler_s,
            "network": (self.moved_bytes + self.passes * self.input_bytes) / _BYTES_A_SECOND,
        }


def separate_processes(scratch: Path, shrink: int) -> Iterator[str]:
    width, height = (side // shrink for side in SENTINEL_1)
    pair, warm_up = optical_and_sar(scratch, width, height), optical_and_sar(scratch, 1200, 1200)
    with separate_cluster(scratch) as (address, (scheduler, *workers)):

        def used() -> np.ndarray:
            cpu_s = [sum(process.cpu_times()[:2]) for process in (scheduler, *workers)]
            loopback = psutil.net_io_counters(pernic=True)["lo"]
            return np.array([cpu_s[0], sum(cpu_s[1:]), loopback.bytes_sent])

        client = sys.executable, "-m", "benchmarks.performance.traced_run", address
        cost_of(*client, *warm_up, scratch / "warm-up")
        before = used()
        cost = cost_of(*client, *pair, scratch / "out")
        after = used()
        time.sleep(_IDLE_S)
        scheduler_s, workers_s, moved_bytes = after - before - (used() - after) * cost.wall_s / _IDLE_S
        held_gb = [process.memory_info().rss / 1e9 for process in (scheduler, *workers)]

    groups = [(one["name"], one["cpu_s"]) for one in json.loads((scratch / "out" / "trace.json").read_text())]
    input_bytes = sum(path.stat().st_size for path in pair)
    found = Measured(groups, cost.cpu_s, scheduler_s, workers_s, int(moved_bytes), input_bytes)
    serial_s = found.client_s + found.scheduler_s
    share = serial_s / (serial_s + workers_s)
    yield row(f"The whole run, {width * height / 1e6:.0f} MP", f"{cost.wall_s:.0f} s")
    yield row("CPU time of the workers", f"{workers_s:.0f} s, of which tasks {found.tasks_s:.0f} s")
    yield row(
        "CPU time of the client, with its start, and of the scheduler",
        f"{found.client_s:.1f} and {scheduler_s:.1f} s: {share:.1%} of all",
    )
    yield row("Bytes between the processes", f"{moved_bytes / 1e6:,.0f} MB")
    yield row("Inputs", f"{input_bytes / 1e6:,.0f} MB, in {found.passes:g} passes")
    yield row(
        "Memory: the client's peak; the scheduler and each worker at the end",
        f"{cost.peak_gb:.2f}; {', '.join(f'{one:.2f}' for one in held_gb)} GB",
    )
    yield ""
    for count in 2, 16, 64, 256:
        parts = found.projected_s(count).values()
        yield row(count, *(f"{seconds:.1f} s" for seconds in parts), f"{sum(parts):.0f} s")
    yield ""
    for name, times in groups:
        if sum(times) >= 0.002 * found.tasks_s:
            yield f"{name}: {len(times)} tasks, {sum(times):.1f} CPU-s, the longest {max(times):.2f}"


def _makespan(times: list[float], workers: int) -> float:
    """When the last task ends, if each goes to the first worker that is free."""
    ends = [0.0] * workers
    for seconds in times:
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends)
