"""Input beyond these limits is refused before memory is taken. Each lies well above real use."""

from tilereg.errors import InputError

MOST_SIDE_PX = 2_000_000
MOST_PIXELS = 10**11
MOST_BANDS = 1024
MOST_TIE_POINTS = 5_000_000


def check_ground_size(name: str, width: int, height: int) -> None:
    """Check the part of a raster that is to be read. The raster itself may cover the world."""
    if max(width, height) > MOST_SIDE_PX or width * height > MOST_PIXELS:
        raise InputError(
            f"{name} has {width:,} × {height:,} pixels that would have to be read, and the limits are "
            f"{MOST_SIDE_PX:,} a side and {MOST_PIXELS:,} in all"
        )


def check_band_count(name: str, bands: int) -> None:
    if bands > MOST_BANDS:
        raise InputError(f"{name} has {bands:,} bands, and the limit is {MOST_BANDS:,}")


def check_point_count(count: float) -> None:
    if count > MOST_TIE_POINTS:
        raise InputError(
            f"setting point_spacing: this overlap would have {count:,.0f} tie points, and the limit is "
            f"{MOST_TIE_POINTS:,}; raise it, or give an area of interest"
        )
