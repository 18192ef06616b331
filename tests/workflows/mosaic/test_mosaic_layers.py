import numpy as np
import rasterio

import tilereg
from tests.support.mosaic_scenes import FAST, cut, statuses, write_job, write_reference, write_scene


def test_empty_bands_and_classes_pass_through_scenes_with_different_fills(tmp_path):
    write_reference(tmp_path)
    for name, fill in ("a", 0), ("b", 65535):
        image = cut(name).astype("uint16") * 9 + 100
        layers = np.stack([image, np.full_like(image, fill), np.where(image > np.median(image), 9, 4)])
        with rasterio.open(
            write_scene(tmp_path / f"in/{name}.tif", name, layers.astype("uint16"), nodata=fill), "r+"
        ) as out:
            out.descriptions = "green", "vapour", "SCL"
    job = {
        "reference": "reference.tif",
        "scenes": ["in/*.tif"],
        "output": "out",
        "composite": "feather",
        "balance": True,
    }
    report = tilereg.mosaic(write_job(tmp_path / "job.toml", **job, **FAST))
    assert statuses(report) == {"a": "used", "b": "used"} and "band SCL" in report["notes"][0]
    with rasterio.open(tmp_path / "out/mosaic.tif") as out:
        green, vapour, classes = out.read(masked=True)
    assert green.dtype == "uint16" and green.mask.mean() < 0.05 and vapour.mask.all()
    assert set(classes.compressed()) == {4, 9}
