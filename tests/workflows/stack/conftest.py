import shutil
from types import SimpleNamespace

import pytest

import tilereg
from tests.support.series import FAST, SERIES, write_date


@pytest.fixture(scope="session")
def series(tmp_path_factory):
    """The stack of all dates but the last, with no reference. Tests must not change the files."""
    folder = tmp_path_factory.mktemp("series")
    paths = [write_date(folder, date) for date in SERIES]
    stack = tilereg.stack(paths[:-1], output=folder / "out", **FAST)
    return SimpleNamespace(paths=paths, output=folder / "out", stack=stack)


@pytest.fixture
def out(series, tmp_path):
    """A copy of that stack's folder, with its state."""
    return shutil.copytree(series.output, tmp_path / "out")
