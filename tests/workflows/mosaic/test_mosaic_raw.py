import numpy as np
import rasterio
from affine import Affine
from pyproj import Transformer
from rasterio.transform import RPCTransformer
from scipy import ndimage

import tilereg
from tests.support.mosaic_scenes import error_px, on_the_ground, statuses, truth, write_scene
from tests.support.scenes import CRS, TRANSFORM, rms, write
from tests.support.simulated_sensors import synthetic_rpc, write_raster
from tilereg.io.products.rpc_files import rpc_text
from tilereg.io.results.model_file import read_model
from tilereg.workflows.demo.simulation import pixel_centres

TO_DEGREES = Transformer.from_crs(CRS, 4326, always_xy=True)
SIDE, BIAS_PX = 270, {"west": (4.4, -6.2), "east": (-5.1, 3.3)}


def height_m(ground_px):
    return 500 + 120 * np.sin(ground_px[..., 0] / 70) * np.cos(ground_px[..., 1] / 90)


def by_gdal(image, ground_px):
    """Where GDAL, by the image's RPC, puts points of the landscape."""
    lon, lat = TO_DEGREES.transform(*(TRANSFORM * ground_px.T))
    with rasterio.open(image) as dataset, RPCTransformer(dataset.rpcs) as transformer:
        rows, columns = transformer.rowcol(lon, lat, height_m(ground_px), op=float)
    return np.c_[columns, rows]


def write_raw(path, centre_px, lean, bias_px):
    """The scene shows at p + bias what its RPC puts at p."""
    rpc = synthetic_rpc(SIDE, SIDE, *TO_DEGREES.transform(*(TRANSFORM * centre_px)), pixel_m=10, lean=lean)
    write_raster(path, np.zeros((SIDE, SIDE), "uint16"))
    path.with_name(f"{path.stem}_RPC.TXT").write_text(rpc_text(rpc))
    wanted = pixel_centres(SIDE, SIDE).reshape(-1, 2) - bias_px
    ground_px = wanted - SIDE / 2 + centre_px
    for _ in range(8):
        ground_px += (wanted - by_gdal(path, ground_px)) @ np.array([[0.99, 0.1], [-0.1, 0.99]]).T
    pixels = ndimage.map_coordinates(truth().astype(float), ground_px.T[::-1] - 0.5, mode="reflect")
    with rasterio.open(path, "r+") as out:
        out.write(pixels.reshape(1, SIDE, SIDE).clip(1).astype("uint16"))


def test_a_block_of_raw_and_projected_scenes(block, tmp_path):
    folder, centres = tmp_path / "in", {"west": (320, 165), "east": (450, 165)}
    write_scene(folder / "a.tif", "a")
    for (name, centre), lean in zip(centres.items(), (0.35, -0.3), strict=True):
        write_raw(folder / f"{name}.tif", centre, lean, BIAS_PX[name])
    heights = height_m((pixel_centres(240, 140) - 20) * 4).astype("float32")
    dem = write(
        folder / "dem.tif", heights, transform=TRANSFORM * Affine.translation(-80, -80) * Affine.scale(4)
    )
    job = {
        "reference": block.settings["reference"],
        "scenes": folder / "*",
        "output": tmp_path / "out",
        "max_shift": 14,
    }

    report = tilereg.mosaic(**job, dem=dem)

    assert statuses(report) == dict.fromkeys(["a", "east", "west"], "used")
    assert report["scenes"][1]["placed_by"] == "neighbours" and error_px(tmp_path / "out", "a") < 0.6
    assert not (tmp_path / "out/scenes/a/refined_RPC.TXT").exists()
    for name, centre in centres.items():
        points = np.random.default_rng(0).uniform(-100, 100, (200, 2)) + centre
        true_px = by_gdal(folder / f"{name}.tif", points) + BIAS_PX[name]
        assert rms(read_model(tmp_path / "out/scenes" / name).to_moving(points) - true_px) < 0.25
        refined = write_raster(tmp_path / f"{name}.tif", np.zeros((SIDE, SIDE), "uint8"))
        (tmp_path / "out/scenes" / name / "refined_RPC.TXT").rename(tmp_path / f"{name}_RPC.TXT")
        assert rms(by_gdal(refined, points) - true_px) < 0.25
    part = np.s_[60:270, 30:550]
    assert (
        np.corrcoef(on_the_ground(tmp_path / "out/mosaic.tif")[part].ravel(), truth()[part].ravel())[0, 1]
        > 0.99
    )

    without_heights = tilereg.mosaic(**job, dry_run=True)["scenes"]
    assert "set dem or height" in next(row["reason"] for row in without_heights if row["name"] == "west")
