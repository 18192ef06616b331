"""The parts that make up a template matcher."""

from dataclasses import dataclass, field
from typing import Protocol

from tilereg.features.analysis import Analysis
from tilereg.features.harris import Corners
from tilereg.features.hopc import Descriptor, hopc
from tilereg.features.log_gabor import FilterBank
from tilereg.features.mmpc import mmpc_harris

CELL_PX, PATCH_CELLS = 3, 8
PATCH_PX = CELL_PX * PATCH_CELLS


class Detector(Protocol):
    def __call__(self, tile: Analysis, /) -> Corners: ...


class Describer(Protocol):
    def __call__(self, tile: Analysis, /) -> Descriptor: ...


def detect_mmpc(tile: Analysis) -> Corners:
    return mmpc_harris(tile.phase.edge, tile.phase.corner, tile.usable)


def describe_hopc(tile: Analysis) -> Descriptor:
    return hopc(tile.phase.magnitude, tile.phase.orientation_deg, tile.usable, CELL_PX)


@dataclass(frozen=True)
class Method:
    detect: Detector = detect_mmpc
    describe: Describer = describe_hopc
    # Half as many filters as the papers use, over longer wavelengths: on real SAR they match as well or better.
    bank: FilterBank = field(default_factory=lambda: FilterBank(3, 4, 4.0, 2.0))
