"""tilereg beside phasepack and AROSICS, in the same run."""

import time
from collections.abc import Iterator
from pathlib import Path

import cv2
from threadpoolctl import threadpool_limits

import tilereg
from benchmarks.measure import SAN_ANTONIO, cost_of, grey, phasepack_cpu_s, register_cost
from benchmarks.performance.scenes import mirrored

_SIDE_PX = 5490
# A point every 128 px, on two cores.
_AROSICS_JOB = """
import sys, arosics
reference, moving, output = sys.argv[1:]
options = dict(grid_res=128, window_size=(256, 256), max_shift=20, nodata=(0, 0), CPUs=2, q=True, progress=False)
arosics.COREG_LOCAL(
    reference, moving, path_out=output, fmt_out="GTiff", out_crea_options=["TILED=YES", "COMPRESS=DEFLATE"], **options
).correct_shifts()
"""


def phasepack(_: Path) -> Iterator[str]:
    image, ours, theirs = grey(SAN_ANTONIO / "sar.tif")[1024:2048, :1024], [], []
    cv2.setNumThreads(1)
    with threadpool_limits(1):
        for _ in range(5):
            start = time.process_time()
            tilereg.phase_congruency(image)
            ours.append(time.process_time() - start)
            theirs.append(phasepack_cpu_s(image))
    yield f"1 MP, one core: {min(ours):.3f} s, phasepack {min(theirs):.2f} s; ratio {min(theirs) / min(ours):.1f}"


def san_antonio(scratch: Path) -> Iterator[str]:
    pair = SAN_ANTONIO / "optical.tif", SAN_ANTONIO / "sar.tif"
    ours, theirs = register_cost(*pair, scratch), sum(phasepack_cpu_s(grey(path)) for path in pair)
    yield f"file to file: {ours} (limit 1.5 GB)"
    yield f"phasepack's phase congruency alone: {theirs:.1f} CPU-s; ratio {ours.cpu_s / theirs:.2f} (limit 1)"


def arosics(scratch: Path, python: str | None) -> Iterator[str]:
    """Two optical bands, since AROSICS cannot match SAR."""
    if python is None:
        yield "skipped: name an interpreter that has AROSICS with --arosics"
        return
    pair = [
        mirrored(scratch / f"{band}.tif", "optical", _SIDE_PX, _SIDE_PX, band, shift_px)
        for band, shift_px in ((1, 0), (2, 5))
    ]
    theirs = cost_of(python, "-c", _AROSICS_JOB, *pair, scratch / "arosics.tif")
    yield f"AROSICS, a point every 128 px: {theirs}"
    for spacing in (64, 128):
        ours = register_cost(*pair, scratch / f"{spacing}", "--workers", 2, "--point-spacing", spacing)
        yield f"tilereg, a point every {spacing} px: {ours}; ratio {ours.wall_s / theirs.wall_s:.2f}"
