import numpy as np
import pyproj
import pytest
import rasterio
from affine import Affine

from tilereg.errors import InputError
from tilereg.geometry.grid import Grid
from tilereg.io.points.control_points import read_control_points
from tilereg.io.points.starting_affine import starting_affine

PLAIN = Grid(1000, 1000, Affine.identity(), None)
MAPPED = Grid(1000, 1000, Affine(10, 0, 400_000, 0, -10, 5_100_000), pyproj.CRS(32631).to_wkt())
TRUTH = (0.6, 0.3, 20, 0.3, -0.6, 650)
SOURCE = np.array([[100, 120], [880, 90], [850, 900], [150, 800], [400, 500], [600, 300.0]])
TARGET = SOURCE @ np.array([[0.6, 0.3], [0.3, -0.6]]) + (20, 650)
QGIS = "mapX,mapY,sourceX,sourceY"


def on_map(pixels):
    return pixels * (10, -10) + (400_000, 5_100_000)


def in_degrees(pixels):
    return np.column_stack(
        pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform(*on_map(pixels).T)
    )


def changed(points, row, value):
    points = points.copy()
    points[row] = value
    return points


@pytest.fixture
def fit(tmp_path):
    def fitted(source, target, header="", reference=PLAIN, moving=PLAIN):
        path = tmp_path / "points.csv"
        np.savetxt(path, np.c_[source, target], delimiter=",", header=header, comments="")
        return starting_affine(read_control_points(path), reference, moving)[:6]

    return fitted


FRAMES = {
    "three pixels": (SOURCE[:3], TARGET[:3]),
    "a repeated row": (SOURCE[[0, 1, 2, 1]], TARGET[[0, 1, 2, 1]]),
    "map": (on_map(SOURCE), TARGET, "map_x,map_y,moving_col,moving_row", MAPPED),
    "qgis, two pictures": (SOURCE * (1, -1), TARGET * (1, -1), f"#CRS: \n{QGIS}"),
    "qgis, another crs": (in_degrees(SOURCE), TARGET * (1, -1), f"#CRS: EPSG:4326\n{QGIS}", MAPPED),
    "qgis, georeferenced source": (on_map(SOURCE), on_map(TARGET), QGIS, MAPPED, MAPPED),
    "qgis, georeferencing unused": (on_map(SOURCE), TARGET * (1, -1), QGIS, MAPPED, MAPPED),
}


@pytest.mark.parametrize("case", FRAMES)
def test_every_frame_gives_the_transform(fit, case):
    np.testing.assert_allclose(fit(*FRAMES[case]), TRUTH, atol=1e-5)


LINE = np.array([[100, 100], [500, 502], [900, 900]])
FAULTS = {
    "at least 3 .* has 2": (SOURCE[:2], TARGET[:2]),
    "collinear.* reference": (LINE, TARGET[:3]),
    "collinear.* moving image": (SOURCE[:3], LINE),
    "line 3 duplicates": (SOURCE[[0, 1, 0]], TARGET[[0, 1, 0]]),
    "lines 2 and 5 contradict": (changed(SOURCE, 4, SOURCE[1]), TARGET),
    "line 3: .* outside the moving image": (SOURCE, changed(TARGET, 2, (1200, 5))),
    "line 2: .* outside the reference.*CRS": (
        in_degrees(SOURCE),
        TARGET,
        "map_x,map_y,mov_col,mov_row",
        MAPPED,
    ),
    "line 2: .*negative": (on_map(SOURCE), TARGET, QGIS, MAPPED),
    "line 2: .* contradicts .* 100 px away": (SOURCE, changed(TARGET, 1, TARGET[1] - (60, 80))),
    "One of lines 1, 2, 3, 4": (SOURCE[:4], changed(TARGET, 1, TARGET[1] - (120, 160))[:4]),
    "Several are wrong": (SOURCE, TARGET[[1, 0, 2, 3, 4, 5]]),
    "stretch": ([[0, 0], [900, 0], [0, 90]], [[0, 0], [300, 0], [0, 900]]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_points_are_refused(fit, message):
    with pytest.raises(InputError, match=rf"points\.csv.*{message}"):
        fit(*FAULTS[message])


def test_real_landmarks_are_accepted(data):
    folders = sorted((data / "landmarks").iterdir())
    assert folders
    for folder in folders:
        grids = []
        for name in ("reference.png", "moving.png"):
            with rasterio.open(folder / name) as file:
                grids.append(Grid(file.width, file.height, file.transform, None))
        table = np.loadtxt(folder / "points.csv", delimiter=",", skiprows=1)
        expected = np.linalg.lstsq(np.c_[table[:, :2], np.ones(len(table))], table[:, 2:])[0].T.ravel()
        found = starting_affine(read_control_points(folder / "points.csv"), *grids)
        np.testing.assert_allclose(found[:6], expected, atol=1e-6)
