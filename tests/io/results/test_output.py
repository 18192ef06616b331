import shutil

import pytest
from rasterio.errors import RasterioError

from tilereg import InputError
from tilereg.io.exports.vrt import check_complete
from tilereg.io.results import folder as output
from tilereg.io.results.folder import OutputFolder, atomic_output

PRODUCTS = ("a.txt", "b.txt")


def publish(folder, text, names=(*PRODUCTS, "report.json")):
    with OutputFolder(folder, PRODUCTS) as out, out.publishing() as draft:
        for name in names:
            (draft / name).write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def test_a_failed_run_leaves_the_earlier_result(tmp_path):
    publish(tmp_path, "old")
    with (
        pytest.raises(OSError, match="full"),
        OutputFolder(tmp_path, PRODUCTS) as out,
        out.publishing() as draft,
    ):
        (draft / "a.txt").write_text("new")
        raise OSError("the disk is full")
    assert contents(tmp_path) == dict.fromkeys([*PRODUCTS, "report.json"], "old")


def test_a_new_result_leaves_nothing_of_the_old_and_all_of_the_users(tmp_path):
    publish(tmp_path, "old")
    (tmp_path / "notes.txt").write_text("mine")
    publish(tmp_path, "new", ["a.txt", "report.json"])
    assert contents(tmp_path) == {"a.txt": "new", "report.json": "new", "notes.txt": "mine"}


def test_a_death_between_two_renames_is_mended_by_the_next_run(tmp_path, monkeypatch):
    publish(tmp_path, "old")
    move = output._replace
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(output, "_replace", lambda *paths: (move(*paths), 1 / 0))
        publish(tmp_path, "new")
    with OutputFolder(tmp_path, PRODUCTS):
        assert set(contents(tmp_path).values()) == {"new"}


def test_a_zarr_store_is_replaced_and_removed_as_one(tmp_path):
    def publish_store(*chunks):
        with OutputFolder(tmp_path, ["a.zarr"]) as out, out.publishing() as draft:
            for name in (".zgroup", *chunks) if chunks else ():
                (draft / "a.zarr").mkdir(exist_ok=True)
                (draft / "a.zarr" / name).touch()

    publish_store("0.0", "0.1")
    publish_store("0.0")
    assert set(contents(tmp_path / "a.zarr")) == {".zgroup", "0.0"}
    publish_store()
    assert {path.name for path in tmp_path.rglob("*")} <= {".tilereg", "lock"}


def test_two_runs_cannot_share_a_folder(tmp_path):
    with OutputFolder(tmp_path, PRODUCTS), pytest.raises(InputError, match="another run"):
        publish(tmp_path, "second")


def test_a_single_file_appears_whole_or_not_at_all(tmp_path):
    with pytest.raises(ZeroDivisionError), atomic_output(tmp_path / "a.tif", overwrite=False) as draft:
        draft.write_text("half")
        raise ZeroDivisionError
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("lost_bytes", [40, 4000, 100_000])
def test_a_geotiff_that_lost_its_end_is_noticed(saved, tmp_path, lost_bytes):
    path = shutil.copy(saved / "registered.tif", tmp_path / "a.tif")
    check_complete(path)
    path.write_bytes(path.read_bytes()[:-lost_bytes])
    with pytest.raises(RasterioError):
        check_complete(path)
