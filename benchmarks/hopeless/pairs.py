"""Makes each hopeless pair from its number alone, so that any one can be run again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import rasterio
from scipy import ndimage

from benchmarks.hopeless import artefacts
from benchmarks.measure import SAN_ANTONIO
from tilereg.arrays import Image
from tilereg.workflows.demo.simulation import Landscape, pixel_centres

Mark = Callable[[Image], Image]

# Chance is at its strongest in a small image, and a large one costs ten times as much.
_SIDE_SHARES = {72: 0.15, 96: 0.25, 128: 0.25, 160: 0.2, 224: 0.1, 320: 0.05}
_MAX_SHIFTS_PX = (8, 32, 256)
_SHARE_WITHOUT_GEOREFERENCING = 0.04  # The search for rotation and scale is slow.
_SIMULATED_SIDE_PX = 1536
GROUNDS = ("optical/SAR", "optical/optical", "SAR/SAR", "mirrored", "too far", "cloud", "water", "night")


@dataclass(frozen=True)
class Pair:
    ground: str
    artefact: str
    images: list[Image]
    georeferenced: bool
    max_shift: int

    def __str__(self) -> str:
        start = f"max_shift {self.max_shift}" if self.georeferenced else "no georeferencing"
        return f"{self.ground}, {self.artefact}, {len(self.images[0])} px, {start}"


def hopeless_pair(seed: int, number: int, real: bool) -> Pair:
    """Odd numbers have one artefact in both images."""
    random = np.random.default_rng([seed, number])
    ground = str(random.choice(GROUNDS))
    side_px = int(random.choice(list(_SIDE_SHARES), p=list(_SIDE_SHARES.values())))
    georeferenced = ground == "too far" or random.random() > _SHARE_WITHOUT_GEOREFERENCING
    max_shift = int(random.choice(_MAX_SHIFTS_PX))
    artefact, mark = _artefact(random) if number % 2 else ("plain", np.copy)
    images = _images(ground, side_px, max_shift, _scenes(real), random)
    return Pair(ground, artefact, [mark(image) for image in images], georeferenced, max_shift)


def _artefact(random: np.random.Generator) -> tuple[str, Mark]:
    value, either = float(random.choice([0, 128, 255])), bool(random.integers(2))
    factor, width_px = float(random.choice([2, 2.5, 3, 4, 6])), int(random.integers(2, 13))
    marks: dict[str, Mark] = {
        "stripes": partial(artefacts.stripes, value=value, width_px=width_px, frame_px=12 * either),
        "tagged stripes": partial(artefacts.stripes, value=np.nan, width_px=width_px),
        "collar": partial(artefacts.collar, value=value),
        "graticule": partial(artefacts.graticule, value=value, width_px=1 + width_px % 3, slope=0.2 * either),
        "text": partial(artefacts.text, value=value, smooth=either),
        "blocks": partial(artefacts.enlarged, factor=factor),
        "ripples": partial(artefacts.enlarged, factor=factor, order=3 if either else 1),
        "JPEG": partial(artefacts.compressed, quality=40 if either else 80),
    }
    name = str(random.choice(list(marks)))
    return name, marks[name]


def _images(
    ground: str, side_px: int, max_shift: int, scenes: tuple[Image, Image], random: np.random.Generator
) -> list[Image]:
    optical, radar = scenes
    # The two corners lie in opposite halves of the scenes.
    half_px = len(optical) // 2
    here, there = random.integers(0, half_px - side_px, (2, 2)) + np.array([(0, 0), (half_px, half_px)])
    if ground == "too far":
        there = here + min(max_shift, side_px // 3) + random.integers(20, 40, 2)

    def crop(scene: Image, corner: np.ndarray) -> Image:
        return scene[corner[0] :, corner[1] :][:side_px, :side_px]

    noise = random.standard_normal((2, side_px, side_px)).astype(np.float32)
    cloud = ndimage.gaussian_filter(noise[0], 6)
    return {
        "optical/SAR": [crop(optical, here), crop(radar, there)],
        "optical/optical": [crop(optical, here), crop(optical, there)],
        "SAR/SAR": [crop(radar, here), crop(radar, there)],
        "mirrored": [crop(optical, here), crop(radar, here)[:, ::-1]],
        "too far": [crop(optical, here), crop(radar, there)],
        "cloud": [np.clip(200 + 20 * cloud / cloud.std() + noise[1], 1, 255), crop(radar, here)],
        "water": [np.round(30 + 2 * noise[0]), np.round(np.abs(20 + 6 * noise[1]) + 1)],
        "night": [artefacts.night_lights(crop(optical, corner)) for corner in (here, there)],
    }[ground]


@cache
def _scenes(real: bool) -> tuple[Image, Image]:
    """An optical and a radar scene of the same ground, as bytes stretched until the brightest saturate."""
    if real:
        with (
            rasterio.open(SAN_ANTONIO / "optical.tif") as optical,
            rasterio.open(SAN_ANTONIO / "sar.tif") as radar,
        ):
            return tuple(file.read(1)[:3072, :3072].clip(1).astype(np.float32) for file in (optical, radar))
    side_px = _SIMULATED_SIDE_PX
    landscape = Landscape.random(side_px, side_px, seed=1)
    scenes = landscape.optical(2)[1], landscape.radar(pixel_centres(side_px, side_px), 3)
    return tuple(
        np.round(255.0 * one / np.quantile(one, 0.99)).clip(1, 255).astype(np.float32) for one in scenes
    )
