"""RPCs for other programs: one fitted to a SAR product, and one that includes a registration's correction."""

import logging
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.raw import RawGeometry
from tilereg.geometry.sensors.rpc import Rpc
from tilereg.geometry.sensors.rpc_fit import RpcFit, fit_rpc, fit_rpc_over, refine_rpc
from tilereg.geometry.terrain import HIGHEST_M, LOWEST_M
from tilereg.geometry.window import Window
from tilereg.io.products import open_product
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.results.folder import atomic_output
from tilereg.io.results.reports import RpcError
from tilereg.models.corrections.affine import AffineCorrection, ShiftCorrection
from tilereg.models.corrections.base import Offsets
from tilereg.models.mapping import Mapping
from tilereg.urls import is_remote

log = logging.getLogger(__name__)

GOOD_FIT_PX = 0.1
REFINED_RPC = "refined_RPC.TXT"
_HEIGHT_PROBES_A_SIDE = 64
# For the peaks and valleys between the probes, and for another DEM.
_HEIGHT_MARGIN_M = 50
_HEIGHT_MARGIN_SHARE = 0.1


def export_rpc(
    path: str,
    output: str | os.PathLike[str],
    *,
    heights: tuple[float, float] | None,
    polarisation: str | None,
    overwrite: bool,
) -> RpcFit:
    product = open_product(path, polarisation)
    if product is None:
        cause = "is not a Sentinel-1, Gaofen-3 or ICEYE product in radar geometry"
        raise InputError(
            f"{path} {cause if is_remote(path) or Path(path).expanduser().exists() else 'does not exist'}"
        )
    if heights and not LOWEST_M <= heights[0] < heights[1] <= HIGHEST_M:
        raise InputError(
            f"setting heights: give a lower and a higher one, from {LOWEST_M:g} to {HIGHEST_M:g} m"
        )
    with atomic_output(output, overwrite) as draft:
        fit = fit_rpc(product.sensor, product.width, product.height, heights or product.height_range_m)
        draft.write_text(rpc_text(fit.rpc), "ascii")
    if fit.rms_px > GOOD_FIT_PX:
        log.warning(
            "one RPC cannot fit %s: it is off by %.1f px rms, and by up to %.1f px. tilereg register takes the "
            "product itself, and does not have that error",
            product.description,
            fit.rms_px,
            fit.worst_px,
        )
    return fit


def refined_rpc(mapping: Mapping, area: Window, supported_px: Points) -> RpcFit | None:
    """Return the RPC nearest to a raw scene's corrected model, or None for any other scene.

    It holds over the whole image if one RPC can describe that, and otherwise over `area` of the grid. The error
    stated is the larger of that over its domain, and that at `supported_px`, the tie points on the grid.
    """
    raw = mapping.raw
    if raw is None:
        return None
    fit = _over_the_image(mapping, raw, supported_px)
    if fit.rms_px > GOOD_FIT_PX:
        with suppress(InputError):  # Too little of the area may lie in the image.
            fit = _over_the_area(mapping, raw, area, supported_px)
    lon_lat = _lon_lat(mapping, supported_px)
    by_rpc = fit.rpc.to_pixel(lon_lat, raw.terrain.heights(lon_lat))
    apart = np.hypot(*(by_rpc - mapping.to_image(supported_px)).T)
    rms_px, worst_px = float(np.sqrt(np.nanmean(apart**2))), float(np.nanmax(apart))
    return replace(fit, rms_px=max(fit.rms_px, rms_px), worst_px=max(fit.worst_px, worst_px))


def _over_the_image(mapping: Mapping, raw: RawGeometry, supported_px: Points) -> RpcFit:
    """A local correction says nothing of the rest of the image, so the RPC carries its affine trend."""
    if not isinstance(mapping.correction, ShiftCorrection | AffineCorrection):
        at = mapping.in_frame(supported_px)
        trend = AffineCorrection.fit(Offsets(at, mapping.correction.shift_at(at), np.ones(len(at))))
        mapping = mapping.with_correction(trend)

    def project(lon_lat: Points, heights_m: Array) -> Points:
        return mapping.adjusted(raw.sensor.to_pixel(lon_lat, heights_m))

    if isinstance(raw.sensor, Rpc):
        return refine_rpc(raw.sensor, mapping.adjusted, raw.width, raw.height, raw.height_range_m)
    return fit_rpc(raw.sensor, raw.width, raw.height, raw.height_range_m, project)


def _over_the_area(mapping: Mapping, raw: RawGeometry, area: Window, supported_px: Points) -> RpcFit:
    """Fit the whole model, to the part of an area of the grid that the image shows, and to the heights there."""
    probes = np.r_[area.lattice(_HEIGHT_PROBES_A_SIDE), supported_px]
    shown = probes[raw.extent.contains(mapping.to_image(probes))]
    ground_m = raw.terrain.heights(_lon_lat(mapping, shown))
    margin_m = _HEIGHT_MARGIN_M + _HEIGHT_MARGIN_SHARE * np.ptp(ground_m)

    def locate(shares: Points, heights_m: Array) -> Points:
        return _lon_lat(mapping, shares * (area.width, area.height) + area.origin)

    def project(lon_lat: Points, heights_m: Array) -> Points:
        pixels = mapping.adjusted(raw.sensor.to_pixel(lon_lat, heights_m))
        return np.where(raw.extent.contains(pixels)[:, None], pixels, np.nan)

    fit = fit_rpc_over(locate, (ground_m.min() - margin_m, ground_m.max() + margin_m), project)
    corners = mapping.grid.to_ground(area.lattice(2))
    (left, bottom), (right, top) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
    return replace(fit, bounds=(left, bottom, right, top))


def _lon_lat(mapping: Mapping, grid_px: Points) -> Points:
    return reproject(mapping.grid.to_ground(grid_px), mapping.grid.crs, WGS84)


def rpc_error(fit: RpcFit | None) -> RpcError | None:
    if fit is None:
        return None
    return RpcError(
        rms_px=round(fit.rms_px, 4),
        worst_px=round(fit.worst_px, 4),
        heights_m=[round(height_m, 1) for height_m in fit.rpc.height_range_m],
        bounds=list(fit.bounds) if fit.bounds else None,
    )


def rpc_warnings(fit: RpcFit | None) -> list[str]:
    if fit is None or fit.rms_px <= GOOD_FIT_PX:
        return []
    return [
        f"{REFINED_RPC} misses the model by {fit.rms_px:.2f} px rms, since one RPC cannot follow it; "
        "registered.tif and model.json do not have that error"
    ]
