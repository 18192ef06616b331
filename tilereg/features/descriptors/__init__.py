"""Descriptors of a tile's structure that ignore its brightness, and the table of those for templates."""

from collections.abc import Callable
from dataclasses import dataclass

from tilereg.features.descriptors.edge_strength import describe_roa, describe_sobel
from tilereg.features.descriptors.hopc import Descriptor, describe_hopc
from tilereg.features.descriptors.hosmi import describe_hosmi_densely
from tilereg.features.tile_features import TileFeatures


@dataclass(frozen=True)
class Describer:
    describe: Callable[[TileFeatures], Descriptor]
    halo_px: int
    """What `correlate_patches` needs around a tile."""


_HOPC = Describer(describe_hopc, halo_px=12)
_HOSMI = Describer(describe_hosmi_densely, halo_px=12)

DESCRIBERS = {
    "hopc": {"optical": _HOPC, "radar": _HOPC},
    "gradient": {
        "optical": Describer(describe_sobel, halo_px=10),
        "radar": Describer(describe_roa, halo_px=12),
    },
    "hosmi": {"optical": _HOSMI, "radar": _HOSMI},
}
"""By the `matcher` setting, and then by the kind of image."""
