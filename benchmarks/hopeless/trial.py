"""Registers one hopeless pair."""

import logging
import re
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import rasterio
from affine import Affine

import tilereg
from benchmarks.hopeless.pairs import Pair, hopeless_pair

_PLACE = {"crs": "EPSG:32631", "transform": Affine(10, 0, 500_000, 0, -10, 5_000_000)}


@dataclass(frozen=True)
class Outcome:
    pair: str
    artefact: str
    refusal: str | None
    """None if the pair was accepted."""
    cpu_s: float


def try_pair(seed: int, real: bool, number: int) -> Outcome:
    started_s, pair = time.process_time(), hopeless_pair(seed, number, real)
    refusal = _refusal(pair)
    return Outcome(f"pair {number} ({pair})", pair.artefact, refusal, time.process_time() - started_s)


def _refusal(pair: Pair) -> str | None:
    """The first clause of the reason, without its figures and paths."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        paths = [Path(folder, f"{role}.tif") for role in ("reference", "moving")]
        place = _PLACE if pair.georeferenced else {}
        for path, image in zip(paths, pair.images, strict=True):
            with rasterio.open(path, "w", "GTiff", *image.shape[::-1], 1, dtype="float32", **place) as file:
                file.write(image, 1)
        try:
            tilereg.register(*paths, max_shift=pair.max_shift)
        except tilereg.RegistrationRefused as refusal:
            reason = str(refusal).replace(f"{folder}/", "")
            return re.sub(r"\d+(\.\d+)?", "N", re.split(r"[.:] ", reason)[0])
    return None


def log_errors_only() -> None:
    logging.getLogger("tilereg").setLevel(logging.ERROR)
