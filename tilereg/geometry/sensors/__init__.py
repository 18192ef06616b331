"""What every sensor model offers, and how a stored one is read back."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.sensors.range_doppler import RangeDoppler
from tilereg.geometry.sensors.rpc import Rpc


class Sensor(Protocol):
    """The geometry of a raw image.

    Longitude and latitude are WGS 84 degrees. Heights are ellipsoidal: (n,), or one for all points.
    Both directions give NaN for NaN, and far outside the scene, where the model means nothing.
    """

    @property
    def side_looking_radar(self) -> bool:
        """Whether the image has layover and radar shadow."""

    def to_pixel(self, lon_lat: Points, height_m: Array | float) -> Points:
        """Return where ground points appear in the image."""

    def to_ground(self, pixels: Points, height_m: Array | float) -> Points:
        """Return the longitude and latitude that pixels show, if the ground has these heights."""

    def to_dict(self) -> dict[str, Any]:
        """Return the whole model as JSON values, for `sensor_from_dict`."""


_READERS: dict[str, Callable[[dict[str, Any]], Sensor]] = {
    "rpc": Rpc.from_dict,
    "range_doppler": RangeDoppler.from_dict,
}


def sensor_from_dict(stored: Mapping[str, Any]) -> Sensor:
    """Rebuild a sensor from its `to_dict()`."""
    try:
        values = dict(stored)
        kind = values.pop("type")
        if kind not in _READERS:
            raise InputError(f"The stored sensor model has the unknown type {kind!r}.")
        return _READERS[kind](values)
    except KeyError as error:
        raise InputError(f"The stored sensor model lacks {error}.") from error
    except (TypeError, ValueError) as error:
        raise InputError(f"The stored sensor model is damaged: {error}.") from error
