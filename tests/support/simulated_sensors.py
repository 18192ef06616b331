"""Sensors and products with closed-form geometry that shares no code with tilereg's."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from numpy.polynomial import polynomial
from pyproj import Geod, Transformer

from tilereg.caching import cached_property
from tilereg.geometry.sensors.rpc import Rpc

LIGHT_M_S = 299_792_458
ORBIT_RADIUS_M, ORBIT_RATE_RAD_S, EARTH_RADIUS_M = 7_070_000.0, 1.06e-3, 6_371_000.0
START = np.datetime64("2024-03-01T05:11:22.500000")
EARTH_FIXED = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)


def synthetic_rpc(width=1000, height=800, lon=12.5, lat=42.0, pixel_m=5.0, lean=0.3):
    """An oblique, slightly turned and bent view. A point that is 1 m higher moves by `lean` metres."""
    half_m, height_scale_m = max(width, height) * pixel_m / 2, 1000.0
    column, row, below = np.zeros((3, 20))
    column[[1, 2, 3, 4, 7, 11]] = 0.99, 0.1, lean * height_scale_m / half_m, 0.004, 0.002, -0.001
    row[[1, 2, 3, 8, 15]] = 0.1, -0.99, 0.2 * lean * height_scale_m / half_m, 0.003, 0.001
    below[[0, 1, 2, 3]] = 1, 0.002, -0.003, 0.0005
    return Rpc(
        column_offset=(width - 1) / 2,
        row_offset=(height - 1) / 2,
        lon_offset=lon,
        lat_offset=lat,
        height_offset_m=500.0,
        column_scale=half_m / pixel_m,
        row_scale=half_m / pixel_m,
        lon_scale=float(half_m / 111_320 / np.cos(np.radians(lat))),
        lat_scale=half_m / 111_130,
        height_scale_m=height_scale_m,
        column_numerator=tuple(column.tolist()),
        column_denominator=tuple(below.tolist()),
        row_numerator=tuple(row.tolist()),
        row_denominator=tuple(below.tolist()),
    )


@dataclass(frozen=True)
class SimulatedRadar:
    """A radar on a circle that is fixed to the Earth, with (lon, lat, 0 m) at the image's centre.

    A point passes zero Doppler when the satellite has turned to the point's own angle in the orbit's
    plane, so `project` needs no iteration.
    """

    width: int = 600
    height: int = 500
    lon: float = 12.5
    lat: float = 42.0
    heading_deg: float = 192.0
    look_side: str = "right"
    spacing_m: float = 10.0
    ground_range: bool = True
    bistatic: bool = True
    off_track_m: float = 480_000.0

    @property
    def interval_s(self):
        return self.spacing_m / (ORBIT_RATE_RAD_S * EARTH_RADIUS_M)

    @property
    def near_m(self):
        return self.slant_m(0)

    def slant_m(self, columns):
        """Return the slant range of 0-based pixel centres."""
        centre_m = self._time_and_slant(np.array([[self.lon, self.lat]]), 0)[1][0]
        from_centre_m = (columns - (self.width - 1) / 2) * self.spacing_m
        if not self.ground_range:
            return centre_m + from_centre_m
        angle = self._ground_m(centre_m) / EARTH_RADIUS_M + from_centre_m / EARTH_RADIUS_M
        return np.sqrt(
            ORBIT_RADIUS_M**2 + EARTH_RADIUS_M**2 - 2 * ORBIT_RADIUS_M * EARTH_RADIUS_M * np.cos(angle)
        )

    def project(self, lon_lat, height_m):
        """Return the true GDAL pixel positions of ground points."""
        time_s, slant_m = self._time_and_slant(lon_lat, height_m)
        if self.bistatic:
            time_s -= (slant_m - (self.near_m + self.slant_m(self.width - 1)) / 2) / LIGHT_M_S
        to_metres = self._ground_m if self.ground_range else np.asarray
        columns = (to_metres(slant_m) - to_metres(self.near_m)) / self.spacing_m
        return np.c_[columns, time_s / self.interval_s] + 0.5

    def locate(self, pixels, height_m):
        """Return the longitude and latitude of pixels: `project`, inverted numerically."""
        lon_lat = np.tile([self.lon, self.lat], (len(pixels), 1))
        for _ in range(6):
            found = self.project(lon_lat, height_m)
            slopes = np.stack(
                [self.project(lon_lat + step, height_m) - found for step in 1e-5 * np.eye(2)], -1
            )
            lon_lat = lon_lat + 1e-5 * np.linalg.solve(slopes, (pixels - found)[..., None])[..., 0]
        return np.c_[(lon_lat[:, 0] + 180) % 360 - 180, lon_lat[:, 1]]

    def state_vectors(self):
        """Return times, and (n, 6) positions and velocities."""
        times_s = np.arange(-60.0, 70 + self.height * self.interval_s, 10)
        angle = ORBIT_RATE_RAD_S * (times_s - (self.height - 1) / 2 * self.interval_s)[:, None]
        up, ahead = self._plane
        position = ORBIT_RADIUS_M * (np.cos(angle) * up + np.sin(angle) * ahead)
        velocity = ORBIT_RADIUS_M * ORBIT_RATE_RAD_S * (np.cos(angle) * ahead - np.sin(angle) * up)
        return times_s, np.c_[position, velocity]

    def range_polynomials(self):
        """Return polynomials for ground range from (slant − near range), and for slant from ground."""
        columns = np.linspace(-400, self.width + 400, 100)
        ground_m, slant_m = columns * self.spacing_m, self.slant_m(columns)
        return polynomial.polyfit(slant_m - self.near_m, ground_m, 8), polynomial.polyfit(
            ground_m, slant_m, 6
        )

    @cached_property
    def _plane(self):
        aside = -90 if self.look_side == "right" else 90
        lon, lat, _ = Geod(ellps="WGS84").fwd(self.lon, self.lat, self.heading_deg + aside, self.off_track_m)
        nadir, centre = (np.array(EARTH_FIXED.transform(*at, 0)) for at in ((lon, lat), (self.lon, self.lat)))
        ahead = np.cross(nadir, centre) * -np.sign(aside)
        return nadir / np.linalg.norm(nadir), ahead / np.linalg.norm(ahead)

    def _time_and_slant(self, lon_lat, height_m):
        ground = np.transpose(EARTH_FIXED.transform(*lon_lat.T, np.zeros(len(lon_lat)) + height_m))
        up, ahead = (ground @ axis for axis in self._plane)
        time_s = np.arctan2(ahead, up) / ORBIT_RATE_RAD_S + (self.height - 1) / 2 * self.interval_s
        squared = ORBIT_RADIUS_M**2 + (ground**2).sum(1) - 2 * ORBIT_RADIUS_M * np.hypot(up, ahead)
        return time_s, np.sqrt(squared)

    @staticmethod
    def _ground_m(slant_m):
        cosine = (ORBIT_RADIUS_M**2 + EARTH_RADIUS_M**2 - slant_m**2) / (2 * ORBIT_RADIUS_M * EARTH_RADIUS_M)
        return EARTH_RADIUS_M * np.arccos(cosine)


def write_raster(path, pixels, **profile):
    """Write (rows, columns) or (bands, rows, columns) as a TIFF."""
    bands = pixels.reshape(-1, *pixels.shape[-2:])
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", "GTiff", *bands.shape[::-1], dtype=bands.dtype, **profile) as dataset:
        dataset.write(bands)
    return path


def write_sentinel1(folder, radar, pixels=None, polarisations=("VV",), mode="IW", version="003.52"):
    """Write a .SAFE into a folder, and return its path: a GRD, or an SLC for a slant-range radar.

    Without `pixels`, which are (radar.height, radar.width), it has no measurement.
    """
    kind = "GRD" if radar.ground_range else "SLC"
    product = (
        Path(folder) / f"S1A_{mode}_{kind}H_1SDV_20240301T051122_20240301T051147_052000_064000_ABCD.SAFE"
    )
    (product / "annotation").mkdir(parents=True)
    listed = f'<software name="Sentinel-1 IPF" version="{version}"/>'
    for index, polarisation in enumerate(polarisations, 1):
        stem = f"s1a-{mode}-{kind}-{polarisation}-20240301t051122-052000-064000-00{index}".lower()
        header = {"productType": kind, "polarisation": polarisation, "mode": mode}
        _write_xml(product / "annotation" / f"{stem}.xml", "product", _sentinel1_annotation(radar, header))
        _write_sentinel1_tables(product / "annotation" / "calibration", stem, radar, header, float(version))
        if pixels is not None:
            write_raster(product / "measurement" / f"{stem}.tiff", pixels)
        listed += f"<transmitterReceiverPolarisation>{polarisation}</transmitterReceiverPolarisation>"
        listed += f'<fileLocation href="./annotation/{stem}.xml"/>'
    (product / "manifest.safe").write_text(f'<?xml version="1.0"?>\n<XFDU>{listed}</XFDU>\n')
    return product


def sentinel1_gain(columns, rows, quantity="sigma0"):
    """The A of a simulated product's table, at 0-based pixel centres."""
    return (600 if quantity == "sigma0" else 540) - 0.002 * columns + 0.001 * rows


def sentinel1_noise(columns, rows, polarisation="VV"):
    """The range noise in a simulated product's table. The azimuth vectors, if any, multiply it by 1.1."""
    return (1200 if polarisation == "VV" else 800) + 0.02 * columns + 0.01 * rows


def _write_sentinel1_tables(folder, stem, radar, header, version):
    """Before version 2.90 the noise has the older form, and before 2.50 ESA's older units as well."""
    columns, last_row = np.r_[0 : radar.width - 1 : 40, radar.width - 1], radar.height - 1
    unit = 1 if version >= 2.5 else 75088.7 * 474 ** (2 if version >= 2.34 else 1)

    def vectors(**fields):
        return [
            {"line": row, "pixel": " ".join(map(str, columns))}
            | {name: " ".join(map(str, values(columns, row))) for name, values in fields.items()}
            for row in np.r_[0:last_row:668, last_row]
        ]

    def noise(*at):
        return sentinel1_noise(*at, header["polarisation"]) / unit

    gains = vectors(
        sigmaNought=sentinel1_gain,
        gamma=partial(sentinel1_gain, quantity="gamma0"),
        dn=lambda at, _: 474 + 0 * at,
    )
    if version < 2.9:
        noises = {"noiseVectorList": {"noiseVector": vectors(noiseLut=noise)}}
    else:
        noises = {
            "noiseRangeVectorList": {"noiseRangeVector": vectors(noiseRangeLut=noise)},
            "noiseAzimuthVectorList": {"noiseAzimuthVector": {"line": 0, "noiseAzimuthLut": 1.1}},
        }
    for kind, content in (
        ("calibration", {"calibrationVectorList": {"calibrationVector": gains}}),
        ("noise", noises),
    ):
        _write_xml(folder / f"{kind}-{stem}.xml", kind, {"adsHeader": header} | content)


def write_iceye(folder, radar, pixels=None):
    """Write an ICEYE GRD for a ground-range radar that is not bistatic, and return its XML."""
    names = "posX", "posY", "posZ", "velX", "velY", "velZ"
    content = {
        "Orbit_State_Vectors": {"orbit_vector": _vectors(radar, "time", names)},
        "GRSR_Coefficients": {
            "coefficient": [{"value": value} for value in radar.range_polynomials()[1]],
            "ground_range_origin": 0,
        },
        "product_level": "GRD",
        "acquisition_mode": "stripmap",
        "look_side": radar.look_side,
        "zerodoppler_start_utc": START,
        "number_of_azimuth_samples": radar.height,
        "number_of_range_samples": radar.width,
        "polarization": "VV",
        "range_spacing": radar.spacing_m,
        "azimuth_time_interval": radar.interval_s,
        "avg_scene_height": 0,
        "data_orientation": "native",
    }
    path = _write_xml(Path(folder) / "ICEYE_X7_GRD_SM_1_20240301T051122.xml", "Metadata", content)
    if pixels is not None:
        write_raster(path.with_suffix(".tif"), pixels)
    return path


def write_gaofen3(folder, radar, pixels=None, level="1"):
    """Write HH and HV for a slant-range radar that is not bistatic, and return the .meta.xml."""
    names = [f"{axis}{part}" for part in ("Position", "Velocity") for axis in "xyz"]
    corners = radar.locate(np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (radar.width, radar.height), 0)
    content = {
        "sensor": {"imagingMode": "FSI", "lookDirection": radar.look_side[0].upper()},
        "GPS": {"GPSParam": _vectors(radar, "TimeStamp", names)},
        "productinfo": {"productLevel": level},
        "imageinfo": {
            "imagingTime": {"start": str(START).replace("T", " ")},
            "nearRange": radar.near_m,
            "eqvFs": LIGHT_M_S / (2e6 * radar.spacing_m),
            "eqvPRF": 1 / radar.interval_s,
            "corner": {
                name: {"longitude": lon, "latitude": lat}
                for name, (lon, lat) in zip(
                    ("topLeft", "topRight", "bottomLeft", "bottomRight"), corners, strict=True
                )
            },
            "width": radar.width,
            "height": radar.height,
        },
        "processinfo": {"DEM": 0},
    }
    name = "GF3_SAY_FSI_023228_E12.5_N42.0_20240301_L1A_{}_L10005379609{}"
    for polarisation in ("HH", "HV") if pixels is not None else ():
        write_raster(Path(folder) / name.format(polarisation, ".tiff"), pixels)
    return _write_xml(Path(folder) / name.format("HHHV", ".meta.xml"), "product", content)


def _sentinel1_annotation(radar, header):
    orbit = [
        {
            "time": _utc(time_s),
            "position": dict(zip("xyz", state[:3], strict=True)),
            "velocity": dict(zip("xyz", state[3:], strict=True)),
        }
        for time_s, state in zip(*radar.state_vectors(), strict=True)
    ]
    nodes = np.indices((3, 3)).reshape(2, -1).T * (radar.width - 1, radar.height - 1) // 2
    grid = [
        {"slantRangeTime": 2 * radar.slant_m(column) / LIGHT_M_S, "line": row, "pixel": column}
        | {"latitude": lat, "longitude": lon, "height": 0}
        for (column, row), (lon, lat) in zip(nodes, radar.locate(nodes + 0.5, 0), strict=True)
    ]
    terms = " ".join(map(str, radar.range_polynomials()[0]))
    conversions = [
        {"azimuthTime": _utc(time_s), "sr0": radar.near_m, "srgrCoefficients": terms}
        for time_s in np.arange(-2, radar.height * radar.interval_s + 2)
        if radar.ground_range
    ]
    information = {
        "pass": "Ascending" if np.cos(np.radians(radar.heading_deg)) > 0 else "Descending",
        "rangeSamplingRate": LIGHT_M_S / (2 * radar.spacing_m),
    }
    image = {
        "productFirstLineUtcTime": START,
        "slantRangeTime": 2 * radar.near_m / LIGHT_M_S,
        "rangePixelSpacing": radar.spacing_m,
        "azimuthTimeInterval": radar.interval_s,
        "numberOfSamples": radar.width,
        "numberOfLines": radar.height,
    }
    return {
        "adsHeader": header,
        "generalAnnotation": {"productInformation": information, "orbitList": {"orbit": orbit}},
        "imageAnnotation": {"imageInformation": image},
        "geolocationGrid": {"geolocationGridPointList": {"geolocationGridPoint": grid}},
        "coordinateConversion": {"coordinateConversionList": {"coordinateConversion": conversions}},
    }


def _vectors(radar, time_name, names):
    return [
        {time_name: _utc(time_s)} | dict(zip(names, state, strict=True))
        for time_s, state in zip(*radar.state_vectors(), strict=True)
    ]


def _utc(time_s):
    return START + np.timedelta64(round(time_s * 1e6), "us")


def _write_xml(path, root, content):
    def element(tag, value):
        if isinstance(value, list):
            return "".join(element(tag, item) for item in value)
        if isinstance(value, dict):
            value = "\n" + "".join(element(*item) for item in value.items())
        return f"<{tag}>{value}</{tag}>\n"

    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text('<?xml version="1.0" encoding="UTF-8"?>\n' + element(root, content))
    return path
