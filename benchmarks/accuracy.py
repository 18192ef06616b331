"""The figures for real pairs in docs/accuracy.md, with default settings."""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import rioxarray
import xarray as xr
from rasterio.transform import RPCTransformer
from scipy import ndimage

import tilereg
from benchmarks.measure import DATA
from benchmarks.papers.baselines import mutual_information
from tilereg.workflows.demo.simulation import KnownWarp, pixel_centres

_WINDOW_PX, _REACH_PX, _WARP = 256, 6, KnownWarp()


def sentinel() -> Iterator[str]:
    for case in sorted(DATA.glob("sentinel/*/")):
        optical, sar = (rioxarray.open_rasterio(case / f"{name}.tif").load() for name in ("optical", "sar"))
        result = tilereg.register(optical, sar)
        warped = result.warp().reindex_like(optical[0], method="nearest", tolerance=1)
        before, after = (_misalignment(optical.mean("band"), one[0]) for one in (sar, warped))
        yield f"{case.name}, by mutual information: {_spread(before)} before, {_spread(after)} after"
        yield f"{case.name}, stated: {_stated(result)}"
        points = _check_points(sar)
        followed = _WARP.to_reference(tilereg.register(optical, _bent(sar)).transform(points))
        yield f"{case.name}, a known warp: {_spread(np.hypot(*(followed - result.transform(points)).T))}"


def exact() -> Iterator[str]:
    optical = rioxarray.open_rasterio(DATA / "sentinel" / "san_antonio" / "optical.tif").astype("float32")
    points = _check_points(optical)
    result = tilereg.register(optical[:1], _bent(300 - optical[1:2]))
    error_px = _rms(_WARP.to_reference(result.transform(points)) - points)
    yield f"inverted green onto red, a known warp: RMSE {error_px:.3f} px; stated: {_stated(result)}"


def quickbird() -> Iterator[str]:
    case, geoid = DATA / "quickbird", DATA / "geoid" / "egm96_15.gtx"
    field = np.loadtxt(case / "field_points.csv", delimiter=",", skiprows=1)
    with tempfile.TemporaryDirectory() as folder:
        tilereg.register(case / "ortho.tif", case / "raw.tif", dem=case / "dem.tif", geoid=geoid).save(folder)
        # GDAL takes refined_RPC.TXT for the sidecar of refined.tif.
        refined = (Path(folder) / "registered.tif").rename(Path(folder) / "refined.tif")
        for name, path in (("delivered", case / "raw.tif"), ("refined", refined)):
            with rasterio.open(path) as image, RPCTransformer(image.rpcs) as gdal:
                found = np.transpose(gdal.rowcol(*field[:, :3].T, op=float))[:, ::-1]
            yield f"QuickBird, {name} RPC on surveyed points: RMSE {_rms(found - field[:, 3:]):.2f} px"


def pictures() -> Iterator[str]:
    for name in ("landmarks", "rotated"):
        errors, excesses = np.transpose([_picture(case) for case in sorted(DATA.glob(f"{name}/*/"))])
        yield (
            f"{name}: {np.sum(errors <= 5)} of {len(errors)} within 5 px, {np.isnan(errors).sum()} refused; "
            f"worst {np.nanmax(errors):.1f} px, and {np.nanmax(excesses):.1f} px over the points' own scatter"
        )


def _picture(case: Path) -> tuple[float, float]:
    points = np.loadtxt(case / "points.csv", delimiter=",", skiprows=1)
    try:
        result = tilereg.register(*(next(case.glob(f"{role}.*")) for role in ("reference", "moving")))
    except tilereg.RegistrationRefused:
        return np.nan, np.nan
    plane = np.c_[points[:, :2], np.ones(len(points))]
    scatter = _rms(plane @ np.linalg.lstsq(plane, points[:, 2:])[0] - points[:, 2:])
    error = _rms(result.transform(points[:, :2]) - points[:, 2:])
    return error, error - scatter


def _misalignment(optical: xr.DataArray, sar: xr.DataArray) -> list[float]:
    """The offset of highest mutual information in each full window. tilereg does not use that measure."""
    first, second = (
        ndimage.gaussian_filter(image.to_numpy().astype("float32"), 1) for image in (optical, sar)
    )
    offsets, wide = [], _WINDOW_PX + 2 * _REACH_PX
    for top in range(16, len(first) - wide, _WINDOW_PX):
        for left in range(16, first.shape[1] - wide, _WINDOW_PX):
            template, search = (image[top : top + wide, left : left + wide] for image in (first, second))
            if np.isfinite(search).all():
                surface = mutual_information(template[_REACH_PX:-_REACH_PX, _REACH_PX:-_REACH_PX], search)
                finer = ndimage.zoom(surface, (40 * _REACH_PX + 1) / len(surface), mode="nearest")
                offsets.append(
                    np.hypot(*np.divide(np.unravel_index(finer.argmax(), finer.shape), 20) - _REACH_PX)
                )
    return offsets


def _bent(image: xr.DataArray) -> xr.DataArray:
    shown = np.moveaxis(_WARP.to_reference(pixel_centres(*image.shape[:0:-1]))[..., ::-1], -1, 0) - 0.5
    return image.copy(data=ndimage.map_coordinates(image[0], shown, np.float32, cval=np.nan)[None])


def _check_points(image: xr.DataArray) -> np.ndarray:
    return np.mgrid[200 : image.shape[2] - 200 : 97, 200 : image.shape[1] - 200 : 97].reshape(2, -1).T


def _rms(offsets: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(offsets**2, axis=1))))


def _spread(lengths: np.ndarray | list[float]) -> str:
    return "median {:.2f} px, 90th percentile {:.2f} px".format(*np.percentile(lengths, [50, 90]))


def _stated(result: tilereg.Registration) -> str:
    estimated = result.report["error_px"]["estimated"]
    return "median {median:.2f} px, 90th percentile {p90:.2f} px, RMSE {rmse:.3f} px".format(**estimated)


def main() -> None:
    parts = {part.__name__: part for part in (sentinel, exact, quickbird, pictures)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    names = parser.parse_args().parts or parts
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}; choose from {', '.join(parts)}")
    logging.getLogger("tilereg").setLevel(logging.ERROR)
    for name in names:
        for line in parts[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
