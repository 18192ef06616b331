"""The parts that make up a matcher, and how the settings choose them."""

from dataclasses import dataclass
from typing import Protocol, Self

from tilereg.arrays import Image, Points
from tilereg.features.descriptors.edge_strength import roa_strength, sobel_strength, strength_descriptor
from tilereg.features.descriptors.hopc import Descriptor, hopc
from tilereg.features.despeckle import DESPECKLE_HALO_PX, despeckle
from tilereg.features.detectors import DETECTORS, Detector, detect_mmpc, detect_sar_harris
from tilereg.features.detectors.sar_harris import SAR_HARRIS_HALO_PX
from tilereg.features.log_gabor import FilterBank
from tilereg.features.tile_features import TileFeatures
from tilereg.features.tone import Tone
from tilereg.matching.learned import load_matcher
from tilereg.settings import Settings

CELL_PX, PATCH_CELLS = 3, 8
PATCH_PX = CELL_PX * PATCH_CELLS
# Half as many filters as the papers use, over longer wavelengths: on real SAR they match as well or better.
FAST_BANK = FilterBank(3, 4, 4.0, 2.0)
_HALO_PX = 12


class Describer(Protocol):
    def __call__(self, tile: TileFeatures, /) -> Descriptor: ...


def describe_hopc(tile: TileFeatures) -> Descriptor:
    return hopc(tile.phase.magnitude, tile.phase.orientation_deg, tile.usable, CELL_PX)


def describe_sobel(tile: TileFeatures) -> Descriptor:
    return strength_descriptor(sobel_strength(tile.image), tile.usable, CELL_PX)


def describe_roa(tile: TileFeatures) -> Descriptor:
    return strength_descriptor(roa_strength(tile.amplitude), tile.usable, CELL_PX)


@dataclass(frozen=True)
class Treatment:
    """What is done to one of the two images."""

    describe: Describer = describe_hopc
    despeckled: bool = False


@dataclass(frozen=True)
class CrossCheck:
    network: str
    weights: str | None
    tolerance_px: float
    average: bool

    def pairs(self, reference: TileFeatures, moving: TileFeatures) -> tuple[Points, Points]:
        return load_matcher(self.network, self.weights)(reference.image, moving.image)


@dataclass(frozen=True)
class Method:
    detect: Detector = detect_mmpc
    bank: FilterBank = FAST_BANK
    treatments: tuple[Treatment, Treatment] = Treatment(), Treatment()
    """Of the reference, and of the moving image."""
    by_keypoints: bool = False
    cross_check: CrossCheck | None = None

    @classmethod
    def of(cls, settings: Settings) -> Self:
        def treatment(role: str) -> Treatment:
            radar = settings.radar in (role, "both")
            edges = describe_roa if radar else describe_sobel
            return Treatment(
                edges if settings.matcher == "gradient" else describe_hopc, settings.despeckle and radar
            )

        cross_check = CrossCheck(
            settings.cross_check,
            settings.cross_check_weights,
            settings.cross_check_tolerance,
            settings.cross_check_average,
        )
        return cls(
            detect=DETECTORS[settings.detector],
            bank=FAST_BANK if settings.filters == "fast" else FilterBank(),
            treatments=(treatment("reference"), treatment("moving")),
            by_keypoints=settings.matcher == "hosmi",
            cross_check=None if settings.cross_check == "none" else cross_check,
        )

    @property
    def halo_px(self) -> int:
        """How far around a tile the features look."""
        despeckled = any(treatment.despeckled for treatment in self.treatments)
        return (
            SAR_HARRIS_HALO_PX if self.detect is detect_sar_harris else _HALO_PX
        ) + despeckled * DESPECKLE_HALO_PX

    def analyse(self, images: list[Image], tones: list[Tone | None]) -> list[TileFeatures]:
        """Take the reference's tile and the moving image's, each with its scene's tone."""
        return [
            TileFeatures(despeckle(image) if treatment.despeckled else image, self.bank, tone)
            for image, tone, treatment in zip(images, tones, self.treatments, strict=True)
        ]

    def describe(self, tiles: list[TileFeatures]) -> list[Descriptor]:
        return [treatment.describe(tile) for tile, treatment in zip(tiles, self.treatments, strict=True)]
