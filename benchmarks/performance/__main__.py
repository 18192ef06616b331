"""Reproduces docs/performance.md. Run it on an otherwise idle machine; all parts take about 40 minutes."""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import SAN_ANTONIO, register_cost
from benchmarks.performance import cluster, first_release, global_stage, peers, raw, scaling
from benchmarks.performance.scenes import SENTINEL_1, SENTINEL_2, optical_and_sar


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.performance", description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--arosics", metavar="PYTHON", help="an interpreter that has AROSICS installed")
    parser.add_argument(
        "--shrink",
        type=int,
        default=1,
        metavar="N",
        help="divide the sides by N in workers, sentinel-2, sentinel-1, cluster and mosaic",
    )
    arguments = parser.parse_args()
    parts = {
        "phasepack": peers.phasepack,
        "san-antonio": peers.san_antonio,
        "arosics": partial(peers.arosics, python=arguments.arosics),
        "chip": first_release.chip,
        "workers": partial(first_release.workers, shrink=arguments.shrink),
        "formats": scaling.formats,
        "sentinel-2": partial(scaling.whole_scene, size=SENTINEL_2, shrink=arguments.shrink),
        "sentinel-1": partial(scaling.whole_scene, size=SENTINEL_1, shrink=arguments.shrink),
        "cluster": partial(cluster.separate_processes, shrink=arguments.shrink),
        "mosaic": partial(scaling.mosaic, shrink=arguments.shrink),
        "global-stage": global_stage.growth,
        "raw": partial(raw.beside_projected, side=5490),
        # Four times the pixels, so that any growth of the memory shows.
        "raw-large": partial(raw.beside_projected, side=10_980, runs=["calibrated"]),
        "raw-part": raw.part_of_a_product,
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    if not SAN_ANTONIO.is_dir():
        parser.error("set TILEREG_DATA to the folder of real scenes")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch:
        # The first run after an install compiles the kernels, and any bytecode that is missing.
        register_cost(*optical_and_sar(Path(scratch), 1200, 1200), Path(scratch) / "out")
    for name in arguments.parts or parts:
        print(f"## {name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            for line in parts[name](Path(scratch)):
                print(line, flush=True)


if __name__ == "__main__":
    main()
