"""Check-point RMSE of each preset, and of the default with one part changed, through the whole pipeline."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rioxarray
from scipy import ndimage

import tilereg
from tilereg.settings import PRESETS
from tilereg.workflows.demo.simulation import KnownWarp, pixel_centres

_SIDE_PX = 1536
_VARIANTS = {
    "default": {},
    **{name: {"preset": name} for name in PRESETS},
    **{f"default, {name}": {"detector": name} for name in ("harris", "sar-harris", "moment-harris")},
    "default, papers' filters": {"filters": "papers"},
    "default, despeckled": {"despeckle": True},
}


def compare(data: Path) -> pd.DataFrame:
    """Pixels. NaN is a refusal."""
    logging.getLogger("tilereg").setLevel(logging.ERROR)
    trials = {name: partial(_on_landmarks, data / "landmarks" / name) for name in ("SO1", "SO2", "SO4")}
    trials["known warp"] = partial(_on_known_warp, data / "sentinel" / "san_antonio")
    rows = {
        name: [_or_nan(trial, settings) for trial in trials.values()] for name, settings in _VARIANTS.items()
    }
    return pd.DataFrame.from_dict(rows, "index", columns=list(trials))


def _or_nan(trial: Callable[[dict], np.ndarray], settings: dict) -> float:
    try:
        return float(np.sqrt(np.mean(np.sum(trial(settings) ** 2, axis=1))))
    except tilereg.RegistrationRefused:
        return np.nan


def _on_landmarks(case: Path, settings: dict) -> np.ndarray:
    points = np.loadtxt(case / "points.csv", delimiter=",", skiprows=1)
    result = tilereg.register(case / "reference.png", case / "moving.png", **settings)
    return result.transform(points[:, :2]) - points[:, 2:]


def _on_known_warp(case: Path, settings: dict) -> np.ndarray:
    """How well the result follows a warp that is added to the SAR image: precision, not accuracy."""
    optical, sar = (
        rioxarray.open_rasterio(case / f"{name}.tif")[:, 1024 : 1024 + _SIDE_PX, :_SIDE_PX].load()
        for name in ("optical", "sar")
    )
    warp = KnownWarp()
    shown = np.moveaxis(warp.to_reference(pixel_centres(_SIDE_PX, _SIDE_PX))[..., ::-1], -1, 0) - 0.5
    warped = sar.copy(data=ndimage.map_coordinates(sar[0], shown, np.float32, cval=np.nan)[None])
    points = 128 + pixel_centres(20, 20).reshape(-1, 2) * 64
    first, second = (
        tilereg.register(optical, moving, **settings).transform(points) for moving in (sar, warped)
    )
    return warp.to_reference(second) - first
