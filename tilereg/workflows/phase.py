"""Phase congruency of a whole image, lazily where the image is chunked."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import BaseModel, Field

from tilereg.arrays import Array, Image
from tilereg.errors import InputError
from tilereg.features.log_gabor import FilterBank
from tilereg.features.phase import noise_thresholds, phase_features
from tilereg.settings import validated
from tilereg.tiling.execution.chunks import as_task, map_with_halo
from tilereg.tiling.execution.runner import shared, task

_NAMES = ("magnitude", "orientation", "edge", "corner")
_SAMPLES_A_SIDE = 4
_SAMPLE_PX = 96


class _Options(BaseModel):
    scales: int = Field(ge=2, le=8)
    orientations: int = Field(ge=3, le=16)
    shortest_wavelength: float = Field(ge=2, le=64)
    scale_factor: float = Field(gt=1, le=4)
    k: float | None = Field(allow_inf_nan=False)


def phase_congruency(
    image: ArrayLike | xr.DataArray,
    *,
    scales: int = 4,
    orientations: int = 6,
    shortest_wavelength: float = 3.0,
    scale_factor: float = 1.6,
    k: float | None = 2.0,
) -> xr.Dataset:
    """Return Kovesi's phase congruency of a 2-D array or DataArray; lazily, if it is chunked.

    The Dataset holds `magnitude` (0 to 1), `orientation` (degrees across the feature, anticlockwise from
    the x axis, 0 to 180), and the moments `edge` (M) and `corner` (m). All are NaN where the image is NaN,
    infinite or at its nodata value. The wavelength is in pixels. Energy within `k` standard deviations of
    the noise's mean is discarded; None keeps all of it.
    """
    given = {"scales": scales, "orientations": orientations, "shortest_wavelength": shortest_wavelength}
    options = validated(_Options, {**given, "scale_factor": scale_factor, "k": k})
    bank = FilterBank(options.scales, options.orientations, options.shortest_wavelength, options.scale_factor)
    if bank.halo_px > 512:
        raise InputError(f"the longest wavelength would be {bank.halo_px} px, and the limit is 512")
    array = _one_plane(image)
    nodata = array.attrs.get("_FillValue", array.attrs.get("nodata"))
    samples = [
        array.data[rows, columns]
        for rows in _sample_ranges(array.shape[0])
        for columns in _sample_ranges(array.shape[1])
    ]
    maps: Sequence[ArrayLike]
    if array.chunks:
        thresholds = task(_thresholds, list(map(as_task, samples)), nodata, shared(bank), options.k)
        of_chunk = partial(_maps, nodata=nodata, bank=bank)
        maps = map_with_halo(of_chunk, array.data, thresholds, len(_NAMES), 2 * bank.halo_px)
    else:
        maps = _maps(array.to_numpy(), _thresholds(samples, nodata, bank, options.k), nodata, bank)
    variables = {name: (array.dims, values) for name, values in zip(_NAMES, maps, strict=True)}
    dataset = xr.Dataset(variables, array.coords)
    dataset["orientation"].attrs["units"] = "degrees"
    return dataset


def _one_plane(image: ArrayLike | xr.DataArray) -> xr.DataArray:
    array = image if isinstance(image, xr.DataArray) else xr.DataArray(image)
    if array.ndim > 2:
        array = array.squeeze()
    if array.ndim != 2 or not array.size or array.dtype.kind not in "buifc":
        raise InputError(
            f"phase_congruency needs one 2-D band of numbers, not {array.dtype} of shape {array.shape}"
        )
    return array if isinstance(image, xr.DataArray) else xr.DataArray(array.data, dims=("y", "x"))


def _sample_ranges(size: int) -> list[slice]:
    """Evenly placed samples. One noise level for the whole image leaves no seam between its chunks."""
    if size <= _SAMPLES_A_SIDE * _SAMPLE_PX:
        return [slice(0, size)]
    centres = (np.arange(_SAMPLES_A_SIDE) + 0.5) * size / _SAMPLES_A_SIDE
    return [slice(int(centre) - _SAMPLE_PX // 2, int(centre) + _SAMPLE_PX // 2) for centre in centres]


def _as_image(pixels: Array, nodata: float | None) -> Image:
    image = np.array(np.abs(pixels) if pixels.dtype.kind == "c" else pixels, np.float32, order="C")
    if nodata is not None:
        image[pixels == nodata] = np.nan
    return image


def _thresholds(samples: Sequence[Array], nodata: float | None, bank: FilterBank, k: float | None) -> Array:
    if k is None:
        return np.zeros(bank.orientations)
    return noise_thresholds((_as_image(sample, nodata) for sample in samples), bank, k)


def _maps(pixels: Array, thresholds: Array, nodata: float | None, bank: FilterBank) -> list[Image]:
    image = _as_image(pixels, nodata)
    features, missing = phase_features(image, bank, thresholds), ~np.isfinite(image)
    maps = [features.magnitude, features.orientation_deg, features.edge, features.corner]
    if missing.any():
        for values in maps:
            values[missing] = np.nan
    return maps
