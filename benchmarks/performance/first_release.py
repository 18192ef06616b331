"""A chip and a SAR pair, beside the first release from this clone's history. Each time is the least of three."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Cost, cost_of, row
from benchmarks.performance.scenes import optical_and_sar

_RELEASE = "91565a5"
_ROUNDS = 3
_TODAY = sys.executable, "-m", "tilereg"


def chip(scratch: Path) -> Iterator[str]:
    then, now = _least_costs(scratch, 448, [(_first_release(scratch), 2), (_TODAY, 2)])
    yield row("448 px", now, then, f"{now.wall_s / then.wall_s:.2f}")


def workers(scratch: Path, shrink: int) -> Iterator[str]:
    side = 5490 // shrink
    then, two, one = _least_costs(scratch, side, [(_first_release(scratch), 2), (_TODAY, 2), (_TODAY, 1)])
    yield row(f"{side:,} px, two workers", two, then, f"{two.wall_s / then.wall_s:.2f}")
    yield row(f"{side:,} px, one worker", one, "", "")
    idle = 1 - two.cpu_s / (2 * two.wall_s)
    yield f"Two workers are {one.wall_s / two.wall_s:.2f} times as fast as one, and idle for {idle:.0%} of the run."


def _first_release(scratch: Path) -> tuple[str, ...]:
    """The start of its command, with today's dependencies and its kernels compiled."""
    archive = subprocess.check_output(["git", "archive", _RELEASE, "tilereg"], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
    command = "env", f"PYTHONPATH={scratch}", sys.executable, "-P", "-m", "tilereg"
    cost_of(*command, "register", *optical_and_sar(scratch, 1200, 1200), "-o", scratch / "warm-up", "-q")
    return command


def _least_costs(scratch: Path, side: int, runs: list[tuple[tuple[str, ...], int]]) -> list[Cost]:
    """`runs` are commands with their numbers of workers. They take turns, so that a slow spell hits all."""
    pair, costs = optical_and_sar(scratch, side, side), [list[Cost]() for _ in runs]
    for attempt in range(_ROUNDS):
        for number, (command, count) in enumerate(runs):
            output = scratch / f"out-{attempt}-{number}"
            costs[number].append(cost_of(*command, "register", *pair, "-o", output, "-q", "--workers", count))
    return [min(found, key=lambda cost: cost.wall_s) for found in costs]
