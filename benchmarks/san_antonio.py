"""San Antonio from file to file, beside phasepack's phase congruency of the two images.

python -m benchmarks.san_antonio
"""

import tempfile
from pathlib import Path

from benchmarks.measure import SAN_ANTONIO, grey, phasepack_cpu_s, register_cost

LIMIT_GB = 1.5


def main() -> int:
    pair = SAN_ANTONIO / "optical.tif", SAN_ANTONIO / "sar.tif"
    with tempfile.TemporaryDirectory() as scratch:
        # The first run after an install compiles the kernels.
        _, ours = (register_cost(*pair, Path(scratch) / name) for name in ("warm-up", "timed"))
    theirs = sum(phasepack_cpu_s(grey(path)) for path in pair)
    print(
        f"tilereg register: {ours.wall_s:.1f} s, {ours.cpu_s:.1f} CPU-s, {ours.peak_gb:.2f} GB (limit {LIMIT_GB})"
    )
    print(f"phasepack, phase congruency alone: {theirs:.1f} CPU-s; ratio {ours.cpu_s / theirs:.2f} (limit 1)")
    return int(ours.peak_gb >= LIMIT_GB or ours.cpu_s >= theirs)


if __name__ == "__main__":
    raise SystemExit(main())
