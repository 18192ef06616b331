"""Prints one table for each comparison."""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.papers import cross_check, despeckling, detectors, hosmi, presets, similarity
from tilereg.errors import InputError


def comparisons(weights: str | None) -> dict[str, Callable[[Path], pd.DataFrame]]:
    return {
        "detectors": detectors.compare,
        "similarity": similarity.compare,
        "hosmi": hosmi.compare,
        "hosmi-detectors": hosmi.compare_detectors,
        "presets": presets.compare,
        "despeckling": despeckling.compare,
        "cross-check": partial(cross_check.compare, weights=weights),
        "cross-check-pipeline": partial(cross_check.compare_pipelines, weights=weights),
    }


def main() -> None:
    known = list(comparisons(None))
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; default: all")
    parser.add_argument("--data", type=Path, default=os.environ.get("TILEREG_DATA"), help="or $TILEREG_DATA")
    parser.add_argument("--weights", help="folder of ALIKED and LightGlue weights, for the cross-check")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"there is no comparison {min(unknown)!r}")
    if arguments.data is None or not arguments.data.is_dir():
        parser.error("name the folder of real scenes with --data")
    cv2.setNumThreads(1)
    threadpool_limits(1)
    for name in arguments.names or known:
        start = time.perf_counter()
        try:
            table = comparisons(arguments.weights)[name](arguments.data)
        except InputError as error:
            print(f"{name}: skipped: {error}\n")
        else:
            print(f"{name} ({time.perf_counter() - start:.0f} s)\n{table.round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
