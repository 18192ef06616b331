import shutil
from types import SimpleNamespace

import pytest

import tilereg
from tests.support.mosaic_scenes import FAST, write_reference, write_scene


@pytest.fixture(scope="session")
def block(tmp_path_factory):
    """Scenes a, b and c, and their mosaic. Tests must not change the files."""
    folder = tmp_path_factory.mktemp("block")
    dates = {"a": "20240102", "b": "20240103", "c": "20240101"}
    paths = {name: write_scene(folder / date / f"{name}_{date}.tif", name) for name, date in dates.items()}
    settings = {"reference": write_reference(folder), "scenes": list(paths.values()), **FAST}
    report = tilereg.mosaic(**settings, output=folder / "out")
    names = {name: path.stem for name, path in paths.items()}
    return SimpleNamespace(paths=paths, names=names, settings=settings, output=folder / "out", report=report)


@pytest.fixture
def out(block, tmp_path):
    """A copy of that mosaic's folder, with its state."""
    return shutil.copytree(block.output, tmp_path / "out")


@pytest.fixture
def again(block, out):
    """Run the job on that copy, with some settings changed."""
    return lambda **changes: tilereg.mosaic(**{**block.settings, "output": out, **changes})
