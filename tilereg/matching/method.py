"""The parts that make up a matcher, and how the settings choose them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from tilereg.arrays import Image, Points
from tilereg.features.descriptors import DESCRIBERS, Describer
from tilereg.features.descriptors.hopc import CELL_PX, Descriptor, weighted_by_ground
from tilereg.features.despeckle import DESPECKLE_HALO_PX, despeckle
from tilereg.features.detectors import DETECTORS, Detector
from tilereg.features.detectors.harris import Corners
from tilereg.features.gaps import paired_ground, usable_ground
from tilereg.features.log_gabor import FAST_BANK, FilterBank
from tilereg.features.tile_features import TileFeatures
from tilereg.features.tone import Tone
from tilereg.matching.learned import load_matcher
from tilereg.settings import Settings

PATCH_CELLS = 8  # Along a side of a patch, the unit from which templates are summed.
PATCH_PX = CELL_PX * PATCH_CELLS


@dataclass(frozen=True)
class ImageSteps:
    """What is done to one of the two images."""

    describer: Describer = DESCRIBERS["hopc"]["optical"]
    despeckled: bool = False


@dataclass(frozen=True)
class CrossCheck:
    """The settings of the check against a learned matcher."""

    network: str
    weights: str | None
    tolerance_px: float
    average: bool

    def load(self) -> None:
        """Raise InputError unless this process can load the network."""
        load_matcher(self.network, self.weights)

    def pairs(self, reference: TileFeatures, moving: TileFeatures) -> tuple[Points, Points]:
        """Return the network's matched positions in each tile."""
        return load_matcher(self.network, self.weights)(reference.image, moving.image)


@dataclass(frozen=True)
class Method:
    """How the tiles of a pair are matched. The defaults are those of `Settings`."""

    detector: Detector = DETECTORS["mmpc"]
    bank: FilterBank = FAST_BANK
    steps: tuple[ImageSteps, ImageSteps] = ImageSteps(), ImageSteps()
    """For the reference, and for the moving image."""
    by_keypoints: bool = False
    """Whether keypoints find the model under which templates are matched in the last pass."""
    cross_check: CrossCheck | None = None
    rough: bool = False
    """Whether the matches only have to give a finer level its start."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        describers = DESCRIBERS[settings.matcher]

        def steps(role: str) -> ImageSteps:
            radar = settings.radar in (role, "both")
            return ImageSteps(describers["radar" if radar else "optical"], settings.despeckle and radar)

        weights = settings.cross_check_weights
        cross_check = CrossCheck(
            settings.cross_check,
            # A worker may have another working folder. What is no folder here may be a name on the hub.
            str(Path(weights).absolute()) if weights and Path(weights).is_dir() else weights,
            settings.cross_check_tolerance,
            settings.cross_check_average,
        )
        return cls(
            detector=DETECTORS[settings.detector],
            bank=FAST_BANK if settings.filters == "fast" else FilterBank(),
            steps=(steps("reference"), steps("moving")),
            by_keypoints=settings.matcher == "hosmi",
            cross_check=None if settings.cross_check == "none" else cross_check,
        )

    @property
    def halo_px(self) -> int:
        """How many pixels the features need around a tile."""
        features_px = max(self.detector.halo_px, *(steps.describer.halo_px for steps in self.steps))
        return features_px + (DESPECKLE_HALO_PX if any(steps.despeckled for steps in self.steps) else 0)

    def analyse(self, images: list[Image], tones: list[Tone | None]) -> list[TileFeatures]:
        """Prepare the reference's tile and the moving image's, each normalised by its scene's tone."""
        grounds = (
            [usable_ground(image, rough=True) for image in images] if self.rough else paired_ground(*images)
        )
        return [
            TileFeatures(despeckle(image) if steps.despeckled else image, self.bank, tone, ground)
            for image, tone, steps, ground in zip(images, tones, self.steps, grounds, strict=True)
        ]

    def detect(self, tile: TileFeatures) -> Corners:
        return self.detector.detect(tile)

    def describe(self, tiles: list[TileFeatures]) -> list[Descriptor]:
        return [
            weighted_by_ground(steps.describer.describe(tile), tile.measured)
            for tile, steps in zip(tiles, self.steps, strict=True)
        ]
