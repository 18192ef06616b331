"""Pairs with exact truth: a real red band, and the green band beside it, distorted and speckled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.windows import Window
from scipy import ndimage

from benchmarks.measure import SAN_ANTONIO
from tilereg.arrays import Points
from tilereg.workflows.demo.simulation import KnownWarp, pixel_centres

Displacement = Callable[[Points], Points]

_SIDE_PX = 640
_CORNER_PX = 2240, 1216  # Inside one of the chips that the scene is pasted from.
_SHIFT_PX = 3.37, -2.21  # Within the peers' reach.
_RIM_PX = 48  # Left out of the error, since the peers' windows cannot be centred there.
_PLACE = {"crs": "EPSG:32614", "transform": Affine(10, 0, 550_000, 0, -10, 3_260_000)}
_NOISES = {"clean": None, "4 looks": 4, "1 look": 1}

CHECK_POINTS = pixel_centres(_SIDE_PX, _SIDE_PX)[_RIM_PX:-_RIM_PX:16, _RIM_PX:-_RIM_PX:16].reshape(-1, 2)


@dataclass(frozen=True)
class Case:
    distortion: str
    noise: str
    reference: Path
    moving: Path
    displacement: Displacement
    """From a moving pixel to the same ground in the reference."""

    def true_error_px(self, found: Points, reference_px: Points = CHECK_POINTS) -> float:
        """The radial RMSE of `found`, the moving positions of `reference_px`."""
        misses = found + self.displacement(found) - reference_px
        return float(np.sqrt(np.mean(np.sum(misses**2, axis=1))))


def cases(folder: Path, seed: int) -> Iterator[Case]:
    random, centres = np.random.default_rng(seed), pixel_centres(_SIDE_PX, _SIDE_PX)
    inner = np.s_[_RIM_PX:-_RIM_PX, _RIM_PX:-_RIM_PX]
    with rasterio.open(SAN_ANTONIO / "optical.tif") as source:
        # With ground to spare all round, so that the distorted band has no gaps.
        window = Window(*_CORNER_PX, _SIDE_PX + 2 * _RIM_PX, _SIDE_PX + 2 * _RIM_PX)
        red, green = source.read((1, 2), window=window, out_dtype="float32") + 1
    reference = _write(folder / "reference.tif", red[inner])
    for distortion, displacement in _displacements(random).items():
        shown = centres + displacement(centres) + _RIM_PX - 0.5
        bent = ndimage.map_coordinates(green, (shown[..., 1], shown[..., 0])).clip(1)
        for noise, looks in _NOISES.items():
            speckle = np.sqrt(random.gamma(looks, 1 / looks, bent.shape)) if looks else 1
            moving = _write(folder / f"{distortion}_{looks}.tif", bent * speckle)
            yield Case(distortion, noise, reference, moving, displacement)


def _displacements(random: np.random.Generator) -> dict[str, Displacement]:
    waves = KnownWarp(_SHIFT_PX, turn_deg=0, wave_px=1, wavelength_px=200)
    return {
        "shift": lambda at: np.broadcast_to(_SHIFT_PX, at.shape),
        "slow": _random_field(2.0, 400, random),
        "hilly": _random_field(1.5, 140, random),
        "waves": lambda at: waves.to_reference(at) - at,
        "rough": _random_field(1.0, 55, random),
    }


def _random_field(rms_px: float, length_px: float, random: np.random.Generator) -> Displacement:
    """The shift, and a sum of plane waves whose correlation at a distance r is exp(-r² / 2 length²)."""
    count = 48
    wavenumbers = random.normal(0, 1 / length_px, (2, count))
    phases = random.uniform(0, 2 * np.pi, count)
    amplitudes = random.normal(0, rms_px / np.sqrt(count), (count, 2))
    return lambda at: np.cos(at @ wavenumbers + phases) @ amplitudes + _SHIFT_PX


def _write(path: Path, pixels: np.ndarray) -> Path:
    with rasterio.open(path, "w", "GTiff", _SIDE_PX, _SIDE_PX, 1, dtype="float32", **_PLACE) as file:
        file.write(pixels.astype(np.float32), 1)
    return path
