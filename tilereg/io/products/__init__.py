"""SAR products as their missions deliver them. Internal: it may change in any release."""

import os
from pathlib import Path

from tilereg.io.products import gaofen3, iceye, sentinel1
from tilereg.io.products.common import Product
from tilereg.io.products.vsi import is_virtual

__all__ = ["Product", "open_channels", "open_product"]


def open_product(path: str | Path, polarisation: str | None = None) -> Product | None:
    """Read a SAR product's geometry, or return None if the path is not a product in radar geometry.

    Without a `polarisation`, VV or HH is chosen where the product has pixels for one of them.
    """
    return next(iter(open_channels(path, polarisation)), None)


def open_channels(path: str | Path, polarisation: str | None = None) -> list[Product]:
    """Do what `open_product` does, for one polarisation or for "all". Anything but a product has none."""
    wanted = polarisation.strip().upper() if polarisation else None
    if is_virtual(str(path)):
        return sentinel1.read(str(path), wanted)
    local = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111
    if not os.path.exists(local):  # noqa: PTH110  Unlike a Path's, it takes names of any length.
        return []
    return sentinel1.read(str(local), wanted) or gaofen3.read(local, wanted) or iceye.read(local, wanted)
