import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

import tilereg
from tests.support import scenes
from tilereg.cli import main
from tilereg.cli.process import tune_process

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# As the command does, which some tests run in this process anyway. It makes all of them quicker.
tune_process()


@pytest.fixture(scope="session")
def data():
    """The folder of real scenes. Tests that ask for it are skipped where it is absent."""
    folder = Path(os.environ.get("TILEREG_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no real data: set TILEREG_DATA")
    return folder


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """Paths of a simulated optical scene and of a SAR scene displaced by `scenes.WARP`."""
    folder = tmp_path_factory.mktemp("pair")
    return scenes.write(folder / "optical.tif", scenes.optical()), scenes.write(
        folder / "sar.tif", scenes.radar()
    )


@pytest.fixture(scope="session")
def result(pair):
    return tilereg.register(*pair)


@pytest.fixture(scope="session")
def saved(result, tmp_path_factory):
    """The folder of that result. Tests must not change it."""
    folder = tmp_path_factory.mktemp("saved")
    result.save(folder)
    return folder


@pytest.fixture
def run():
    """Run the command in this process."""
    return lambda *words, stdin=None: CliRunner().invoke(
        main, list(map(str, words)), stdin, catch_exceptions=False
    )
