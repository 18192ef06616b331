"""SAR products as their missions deliver them. Internal: it may change in any release."""

import os
from pathlib import Path

from tilereg.io.products import gaofen3, iceye, sentinel1
from tilereg.io.products.common import Product

__all__ = ["Product", "open_product"]


def open_product(path: str | Path, polarisation: str | None = None) -> Product | None:
    """Read a SAR product's geometry, or return None if the path is not a product in radar geometry.

    Without a `polarisation`, VV or HH is chosen where the product has pixels for one of them.
    """
    local = Path(path).absolute()
    if not os.path.exists(local):  # noqa: PTH110  Unlike a Path's, it takes names of any length, such as URLs.
        return None
    for mission in sentinel1, gaofen3, iceye:
        if product := mission.read(local, polarisation.strip().upper() if polarisation else None):
            return product
    return None
