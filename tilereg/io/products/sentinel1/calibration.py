"""Turns a Sentinel-1 GRD's digital numbers into backscatter: (DN² − noise) / A², both from its tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilereg.arrays import Array
from tilereg.errors import InputError
from tilereg.geometry.window import Window
from tilereg.io.products.safe_xml import Node
from tilereg.io.products.sentinel1.border import border_mask
from tilereg.io.products.sentinel1.layout import MANIFEST, Channel
from tilereg.io.products.sentinel1.tables import NoiseTable, RangeTable

_FIELDS = {"sigma0": "sigmaNought", "gamma0": "gamma"}
_VECTORS = "calibrationVectorList/calibrationVector"
# Before version 2.50, of July 2015, the processor wrote the noise in units of its own. ESA's note on masking
# "no-value" pixels gives these constants, which multiply the table's `dn`, or from version 2.34 on its square.
_OLD_NOISE_FACTORS = {"IW": 75088.7, "EW": 56065.87}
_SQUARED_SINCE_VERSION = 2.34
_PLAUSIBLE_NOISE_DB = -45, -10  # The instrument's noise floor is between −35 and −20 dB.
# ESA takes a co-polarised number under 30 for border noise. Over water, a cross-polarised one is hardly more than
# the thermal noise, so only what lies well below that is.
_LEAST_ECHO_DN = 30
_CROSS_POLARISED_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class ChannelCalibration:
    polarisation: str
    gain: RangeTable
    """ESA's A."""
    noise: NoiseTable
    removes_noise: bool
    """False where the processor has done that."""
    notes: tuple[str, ...]

    @property
    def is_cross_polarised(self) -> bool:
        return self.polarisation not in ("VV", "HH")

    def backscatter(self, numbers: Array, window: Window) -> None:
        """Calibrate (rows, columns) floats in place. The result is negative where the noise outweighs the echo."""
        numbers[numbers == 0] = np.nan
        numbers *= numbers
        if self.removes_noise:
            numbers -= self.noise.over(window)
        gain = self.gain.over(window)
        numbers /= np.square(gain, out=gain)

    def signal(self, numbers: Array, window: Window) -> Array:
        """The power by which each pixel exceeds the least that holds an echo."""
        least = np.maximum(self.noise.over(window) * self.removes_noise, _LEAST_ECHO_DN**2)
        if self.is_cross_polarised:
            least *= _CROSS_POLARISED_SHARE
        return np.square(numbers, dtype=np.float32) - least


@dataclass(frozen=True, eq=False)
class Calibration:
    """For a scene that has one band to a channel."""

    channels: tuple[ChannelCalibration, ...]
    image: Window
    quantity: str
    decibels: bool

    def apply(
        self, planes: Array, bands: Sequence[int], window: Window, read: Callable[[Window, int], Array]
    ) -> None:
        """Calibrate (bands, rows, columns) in place. `read` gives the numbers in any window of one of them."""
        for plane, band in zip(planes, bands, strict=True):
            self.channels[band - 1].backscatter(plane, window)
        # A co-polarised echo stands out best from the border.
        clearest = min(bands, key=lambda band: self.channels[band - 1].is_cross_polarised)
        channel = self.channels[clearest - 1]
        if channel.noise.old_form:
            border = border_mask(lambda part: channel.signal(read(part, clearest), part), window, self.image)
            planes[:, border] = np.nan


def read_calibration(
    channel: Channel, image: Window, noise_removed: bool, quantity: str
) -> ChannelCalibration:
    """Read a channel's tables for "sigma0" or "gamma0"."""
    gains, noises = map(partial(_table_file, channel), ("calibration", "noise"))
    gain, noise = RangeTable.read(gains, _VECTORS, _FIELDS[quantity], image), NoiseTable.read(noises, image)
    if gain.values.min() <= 0:
        raise gains.damaged(f"a value of <{_FIELDS[quantity]}> is not positive")
    name, notes = channel.product_name, []
    if noise_removed:
        notes.append(f"ESA's processor has already removed the thermal noise of {name}.")
    elif noise.in_range.values.max() <= 0:
        notes.append(
            f"The {channel.polarisation} noise table of {name} holds only zeros, so no noise is removed."
        )
    else:
        # No noise is as weak as one digital number.
        if noise.old_form and noise.in_range.values.max() < 1:
            noise = replace(noise, in_range=noise.in_range.scaled(_old_noise_factor(channel, gains)))
        _require_plausible(noise, gain, noises)
    if noise.old_form:
        notes.append(f"{name} was processed before March 2018, so the noise along its borders is masked.")
    return ChannelCalibration(channel.polarisation, gain, noise, not noise_removed, tuple(notes))


def _table_file(channel: Channel, kind: str) -> Node:
    name = channel.table(kind)
    if not channel.files.exists(name):
        raise InputError(
            f"Calibration needs the {kind} table {channel.files.describe(name)}, which is missing."
        )
    root = channel.files.xml(name)
    if (stated := root.text("adsHeader/polarisation")) != channel.polarisation:
        raise root.damaged(f"it is the table of {stated[:40]}, and not of {channel.polarisation}")
    return root


def _old_noise_factor(channel: Channel, gains: Node) -> float:
    mode, manifest = gains.text("adsHeader/mode"), channel.files.xml(channel.root + MANIFEST)
    if mode not in _OLD_NOISE_FACTORS:
        raise InputError(
            f"{channel.product_name} cannot be calibrated: ESA gives no unit for the noise of a stripmap product "
            "that was processed before July 2015."
        )
    software = manifest.element.find(".//software[@name='Sentinel-1 IPF']")
    if software is None:
        raise manifest.damaged("it does not give the processor's version")
    with manifest.translate_errors():
        version = float(software.get("version", ""))
    number = gains.numbers(f"{_VECTORS}/dn")[0]
    return _OLD_NOISE_FACTORS[mode] * (number**2 if version >= _SQUARED_SINCE_VERSION else number)


def _require_plausible(noise: NoiseTable, gain: RangeTable, source: Node) -> None:
    values = noise.in_range.values
    floor_db = 10 * np.log10(np.median(values[values > 0]) / np.median(gain.values) ** 2)
    if not _PLAUSIBLE_NOISE_DB[0] <= floor_db <= _PLAUSIBLE_NOISE_DB[1]:
        raise source.damaged(f"it puts the noise at {floor_db:.0f} dB, which is not Sentinel-1's")
