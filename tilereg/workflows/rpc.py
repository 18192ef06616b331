"""RPCs for other programs: one fitted to a SAR product, and one that includes a registration's correction."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.sensors.rpc import Rpc
from tilereg.geometry.sensors.rpc_fit import RpcFit, fit_rpc, refine_rpc
from tilereg.geometry.terrain import HIGHEST_M, LOWEST_M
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


def refined_rpc(mapping: Mapping, supported_px: Points) -> RpcFit | None:
    """Return the RPC nearest to a raw scene's corrected model, or None for any other scene.

    No RPC can follow a local correction, so it carries that one's affine trend at `supported_px`, the tie
    points on the grid. The error stated is the larger of that there, and that over the whole image.
    """
    raw, affine = mapping.raw, mapping
    if raw is None:
        return None
    if not isinstance(mapping.correction, ShiftCorrection | AffineCorrection):
        at = mapping.in_frame(supported_px)
        trend = AffineCorrection.fit(Offsets(at, mapping.correction.shift_at(at), np.ones(len(at))))
        affine = mapping.with_correction(trend)

    def project(lon_lat: Points, heights_m: Array) -> Points:
        return affine.adjusted(raw.sensor.to_pixel(lon_lat, heights_m))

    if isinstance(raw.sensor, Rpc):
        fit = refine_rpc(raw.sensor, affine.adjusted, raw.width, raw.height, raw.height_range_m)
    else:
        fit = fit_rpc(raw.sensor, raw.width, raw.height, raw.height_range_m, project)
    lon_lat = reproject(mapping.grid.to_ground(supported_px), mapping.grid.crs, WGS84)
    by_rpc = fit.rpc.to_pixel(lon_lat, raw.terrain.heights(lon_lat))
    apart = np.hypot(*(by_rpc - mapping.to_image(supported_px)).T)
    rms_px, worst_px = float(np.sqrt(np.nanmean(apart**2))), float(np.nanmax(apart))
    return replace(fit, rms_px=max(fit.rms_px, rms_px), worst_px=max(fit.worst_px, worst_px))


def rpc_error(fit: RpcFit | None) -> RpcError | None:
    return RpcError(rms_px=round(fit.rms_px, 4), worst_px=round(fit.worst_px, 4)) if fit else None


def rpc_warnings(fit: RpcFit | None) -> list[str]:
    if fit is None or fit.rms_px <= GOOD_FIT_PX:
        return []
    return [
        f"{REFINED_RPC} misses the model by {fit.rms_px:.2f} px rms, since one RPC cannot follow it; "
        "registered.tif and model.json do not have that error"
    ]
