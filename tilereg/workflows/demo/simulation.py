"""A made-up landscape as an optical and a radar sensor would see it, with a warp that is known exactly."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from tilereg.arrays import Array, Image, Points

_PARCEL_PX = 34
_LOOKS = 4.4


@dataclass(frozen=True)
class Landscape:
    """Fields, roads, buildings and water. A parcel's colour says nothing about its backscatter."""

    colour: Array
    """(3, rows, columns) reflectance."""
    backscatter: Image

    @classmethod
    def random(cls, width: int, height: int, seed: int) -> "Landscape":
        random = np.random.default_rng(seed)
        parcels = _parcels(width, height, random)
        count = int(parcels.max()) + 1
        soil, crop = np.array([[0.26], [0.21], [0.15]]), np.array([[0.05], [0.12], [0.04]])
        greenness, brightness = random.random(count), random.uniform(0.6, 1.4, count)
        colour = ((soil + (crop - soil) * greenness) * brightness).astype(np.float32)[:, parcels]
        backscatter = (10 ** random.normal(-1.1, 0.22, count)).astype(np.float32)[parcels]
        covers = (
            (_roads(width, height, random), (0.3, 0.3, 0.29), 0.015),
            (_buildings(width, height, random), (0.36, 0.25, 0.2), 0.9),
            (_smooth_noise(width, height, 260, random) > 1.5, (0.02, 0.04, 0.06), 0.006),
        )
        for mask, reflectance, power in covers:
            colour[:, mask], backscatter[mask] = np.array(reflectance)[:, None], power
        colour *= 1 + 0.05 * _smooth_noise(width, height, 5, random)
        backscatter *= np.exp(0.12 * _smooth_noise(width, height, 5, random))
        return cls(np.stack([_blurred(band) for band in colour]), _blurred(backscatter))

    def optical(self, seed: int) -> Array:
        """(3, rows, columns) reflectance × 10,000, with a little noise."""
        noise = np.random.default_rng(seed).standard_normal(self.colour.shape, np.float32)
        return np.clip(10_000 * self.colour + 15 * noise, 1, None).astype(np.uint16)

    def radar(self, shown: Array, seed: int) -> Array:
        """Speckled amplitude of the landscape positions in `shown`, (rows, columns, 2); 0 outside it."""
        power = ndimage.map_coordinates(self.backscatter, np.moveaxis(shown[..., ::-1], -1, 0) - 0.5, order=1)
        speckle = np.random.default_rng(seed).gamma(_LOOKS, 1 / _LOOKS, power.shape)
        return np.ceil(600 * np.sqrt(power * speckle)).astype(np.uint16)


@dataclass(frozen=True)
class KnownWarp:
    """A shift, a slight turn and slow waves, like a poor orbit over rolling ground."""

    shift_px: tuple[float, float] = (31.0, -22.0)
    turn_deg: float = 0.15
    wave_px: float = 2.5
    wavelength_px: float = 1400.0

    def to_reference(self, moving_px: Points) -> Points:
        x, y = moving_px[..., 0], moving_px[..., 1]
        turn, phase = np.radians(self.turn_deg), 2 * np.pi / self.wavelength_px
        across = self.shift_px[0] - turn * y + self.wave_px * np.sin(phase * (0.6 * x + 0.8 * y))
        down = self.shift_px[1] + turn * x + self.wave_px * np.cos(phase * (0.9 * x - 0.4 * y))
        return np.stack([x + across, y + down], axis=-1)


def under_cloud(optical: Array, left: int, top: int, seed: int) -> Array:
    """Hide all that lies right of `left` and below `top`, behind a cloud with a soft and ragged edge."""
    random, (height, width) = np.random.default_rng(seed), optical.shape[1:]
    inside_px = np.min(pixel_centres(width, height) - (left, top), axis=-1)
    inside_px += 8 * _smooth_noise(width, height, 50, random)
    cover = np.clip(inside_px / 30 + 1, 0, 1)
    cloud = 7000 + 400 * _smooth_noise(width, height, 70, random)
    return (optical * (1 - cover) + cover * cloud).astype(optical.dtype)


def pixel_centres(width: int, height: int) -> Array:
    return np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1) + 0.5


def _parcels(width: int, height: int, random: np.random.Generator) -> Array:
    away = (random.random((height, width), np.float32) > 1 / _PARCEL_PX**2).astype(np.uint8)
    return cv2.distanceTransformWithLabels(away, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL)[1]


def _roads(width: int, height: int, random: np.random.Generator) -> Array:
    drawn = np.zeros((height, width), np.uint8)
    for _ in range(width * height // 60_000):
        headings = random.uniform(0, 2 * np.pi) + np.cumsum(random.normal(0, 0.2, 12))
        steps = 60 * np.c_[np.cos(headings), np.sin(headings)]
        path = random.random(2) * (width, height) + np.cumsum(steps, axis=0)
        cv2.polylines(drawn, [path.astype(np.int32)], False, 1, thickness=2)
    return drawn > 0


def _buildings(width: int, height: int, random: np.random.Generator) -> Array:
    plots = (random.random((height, width), np.float32) < 0.01) & (
        _smooth_noise(width, height, 120, random) > 1.1
    )
    return cv2.dilate(plots.view(np.uint8), np.ones((3, 4), np.uint8)) > 0


def _smooth_noise(width: int, height: int, size_px: int, random: np.random.Generator) -> Image:
    """Smooth noise with a standard deviation near 1."""
    coarse = random.standard_normal((height // size_px + 2, width // size_px + 2), np.float32)
    return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)


def _blurred(image: Image) -> Image:
    return cv2.GaussianBlur(image, (0, 0), 0.7)
