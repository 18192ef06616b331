import shutil

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint

from tests.support.servers import serving
from tests.support.simulated_sensors import SimulatedRadar, write_raster, write_sentinel1
from tilereg.errors import InputError
from tilereg.io import remote
from tilereg.io.products import open_channels, open_product
from tilereg.io.raster.band_files import BandFile
from tilereg.io.raster.opening import open_bands, open_scene
from tilereg.settings import Settings
from tilereg.workflows.pair.job import open_input

RADAR = SimulatedRadar(60, 50)
PIXELS = np.arange(3000, dtype="uint16").reshape(50, 60)


@pytest.fixture
def safe(tmp_path):
    return write_sentinel1(tmp_path, RADAR, PIXELS, ("VH", "VV"))


def renamed(safe, stem):
    """Drop .SAFE, and call each channel `stem`, in which {} is the polarisation."""
    product = safe.rename(safe.with_suffix(""))
    for path in list(product.rglob("*s1a-*")):
        kind, name = path.name.split("s1a-")
        path.rename(path.with_stem(kind + stem.format(name.split("-")[2])))
    return product


def found(location, polarisation=None):
    return [
        (one.polarisation, one.sensor, one.raster is not None)
        for one in open_channels(location, polarisation)
    ]


@pytest.mark.parametrize("stem", ["iw-{}", "my scene {}"])
def test_a_product_is_known_by_its_content(safe, stem):
    expected, product = found(safe, "all"), renamed(safe, stem)
    assert [channel[0] for channel in expected] == ["VV", "VH"]
    for path in product, product / "manifest.safe", *product.glob("*/*vv.*"):
        assert found(path) == expected[:1] and found(path, "all") == expected


def test_files_that_were_downloaded_into_one_folder_are_a_product(safe, tmp_path):
    expected, flat = found(safe, "all"), tmp_path / "flat"
    flat.mkdir()
    for path in renamed(safe, "iw-{}").glob("*/**/*.*"):
        shutil.copy(path, flat)
    assert found(flat, "all") == found(flat / "iw-vh.tiff", "all") == expected


@pytest.mark.parametrize("in_the_cloud_layout", [False, True])
def test_a_product_opens_at_a_signed_url(safe, tmp_path, in_the_cloud_layout):
    expected, product = found(safe, "all"), renamed(safe, "iw-{}") if in_the_cloud_layout else safe
    shutil.make_archive(str(tmp_path / "whole"), "zip", tmp_path, product.name)
    image = next(product.glob("measurement/*vv*")).relative_to(tmp_path)
    with serving(tmp_path) as host:
        for name in image, f"{product.name}/manifest.safe", f"{product.name}/", "whole.zip":
            url = f"http://{host}/{name}?signature=a/secret"
            assert found(url, "all") == expected
            scene = open_scene(url, "moving")
            assert (
                "secret" not in scene.name and (scene.file.read(lambda image: image.read(1)) == PIXELS).all()
            )


@pytest.mark.parametrize("fault", ["busy", "drop", "cut"])
def test_a_failing_server_does_not_cost_the_sensor_model(safe, tmp_path, fault, monkeypatch):
    monkeypatch.setattr(remote.time, "sleep", lambda _: None)
    image = next(safe.glob("measurement/*vv*"))
    with serving(tmp_path) as host:
        assert found(f"http://{host}/{fault}/{image.relative_to(tmp_path)}") == found(image)


def test_a_measurement_without_its_annotation_gets_a_warning(tmp_path, caplog):
    gcps = [
        GroundControlPoint(row, column, column / 1e4, -row / 1e4) for row in (0, 50) for column in (0, 60)
    ]
    write_raster(tmp_path / "measurement" / "iw-vv.tiff", PIXELS, gcps=gcps, crs="EPSG:4326")
    with serving(tmp_path) as host:
        for folder in tmp_path, f"http://{host}":
            (warning,) = open_scene(f"{folder}/measurement/iw-vv.tiff", "moving").warnings
            assert "annotation/iw-vv.xml cannot be found" in warning and warning in caplog.text
    assert open_bands("joined", [BandFile(str(tmp_path / "measurement" / "iw-vv.tiff"))] * 2).warnings
    assert not open_scene(
        write_raster(tmp_path / "other.tif", PIXELS, gcps=gcps, crs="EPSG:4326"), "a"
    ).warnings


def test_all_polarisations_means_all_that_the_manifest_lists(safe):
    next(safe.glob("annotation/*-vh-*")).unlink()
    with pytest.raises(InputError, match="manifest lists VH"):
        open_channels(safe, "all")


def test_the_real_product_in_the_cloud_layout_opens(data):
    product = open_product(next((data / "sentinel1_aws").iterdir()))
    assert product.description.startswith("Sentinel-1 EW GRD, HH") and product.width == 10487


def test_the_real_stac_item_leads_to_the_sensor_model_and_the_tables(data, tmp_path):
    source = next((data / "sentinel1_aws").iterdir())
    product = shutil.copytree(source, tmp_path / source.name, copy_function=shutil.copyfile)
    product.chmod(0o755)
    (product / "measurement").mkdir()
    image = product / "measurement" / "ew-hh.tiff"
    rasterio.open(image, "w", "GTiff", 10487, 10708, 1, dtype="uint16", tiled=True, sparse_ok=True).close()
    item = next((data / "stac").glob("S1A_*")).read_text().replace("../../../tests/data-files/grd/", "")
    (tmp_path / "item.json").write_text(item)
    scene = open_input(tmp_path / "item.json", "moving", Settings(calibrate="sigma0"), None)
    assert scene.sensor_geometry.sensor == open_product(source).sensor and scene.content.calibration
