"""Registers hopeless pairs in this process, and counts those that are accepted: python -m benchmarks.hopeless"""

import argparse
import logging
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import rasterio
from affine import Affine

import tilereg
from benchmarks.hopeless.pairs import Pair, hopeless_pair

_PLACE = {"crs": "EPSG:32631", "transform": Affine(10, 0, 500_000, 0, -10, 5_000_000)}


def is_accepted(pair: Pair) -> bool:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        paths = [Path(folder, f"{role}.tif") for role in ("reference", "moving")]
        place = _PLACE if pair.georeferenced else {}
        for path, image in zip(paths, pair.images, strict=True):
            with rasterio.open(path, "w", "GTiff", *image.shape[::-1], 1, dtype="float32", **place) as file:
                file.write(image, 1)
        try:
            tilereg.register(*paths, max_shift=pair.max_shift)
        except tilereg.RegistrationRefused:
            return False
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hopeless", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="How many pairs. Default: 1000.")
    parser.add_argument(
        "--first", type=int, default=0, help="The first pair's number, to repeat or share a run."
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--real", action="store_true", help="Cut the pairs from Sentinel scenes in TILEREG_DATA."
    )
    options = parser.parse_args()
    logging.getLogger("tilereg").setLevel(logging.ERROR)

    tried, accepted = Counter[str](), Counter[str]()
    for number in range(options.first, options.first + options.count):
        pair = hopeless_pair(options.seed, number, options.real)
        tried[pair.artefact] += 1
        if is_accepted(pair):
            accepted[pair.artefact] += 1
            print(f"accepted: pair {number} ({pair})", flush=True)
    for artefact, count in tried.most_common():
        print(f"{artefact}: {accepted[artefact]} of {count}")
    print(f"{accepted.total()} of {tried.total()} accepted, in {time.process_time():.0f} CPU-s")
    return int(bool(accepted))


if __name__ == "__main__":
    sys.exit(main())
