"""Output files appear whole or not at all, and an earlier result is never harmed by a run that fails."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import filelock
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterBlockError, RasterioError

from tilereg.errors import InputError, TileregError

REPORT = "report.json"
REFUSAL = "refusal.json"
REPORT_PAGE = "report.html"
REFUSAL_PAGE = "refusal.html"
_WORK = ".tilereg"
_LOCK = "lock"
_DRAFT = "draft"  # Starts the name of a folder that is being written, or removed.
_READY = "ready"  # The same folder, once it is complete.
_MANIFEST = "obsolete.json"  # Lists the files that a new result removes.


class OutputFolder:
    """An output folder, locked for one run. `products` are the names, or patterns, of a result's files."""

    def __init__(self, path: str | os.PathLike[str], products: Sequence[str]) -> None:
        self.path, self._products = Path(path).expanduser(), products
        self.work = self.path / _WORK
        # The operating system releases this lock when its process dies, however it dies.
        self._lock = filelock.FileLock(self.work / _LOCK, blocking=False)

    def __enter__(self) -> Self:
        self._created = not self.path.exists()
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another run is writing to {self.path}") from None
        except OSError as error:
            raise InputError(f"cannot write to the folder {self.path}: {error.strerror}") from None
        self._move_into_place()
        return self

    def __exit__(self, *error: object) -> None:
        self._remove_drafts()
        unused = self._created and {*self.path.rglob("*")} <= {self.work, self.work / _LOCK}
        if unused:
            shutil.rmtree(self.path, ignore_errors=True)
        self._lock.release()

    @property
    def has_result(self) -> bool:
        return bool(self.product_files())

    def product_files(self) -> list[str]:
        """The products that are there, relative to the folder."""
        found = (file for pattern in self._products for file in self.path.glob(pattern))
        return sorted(file.relative_to(self.path).as_posix() for file in found)

    def report(self) -> dict[str, Any]:
        """The report that is there, or an empty one."""
        with suppress(OSError, ValueError):
            stored = json.loads((self.path / REPORT).read_text("utf-8"))
            return stored if isinstance(stored, dict) else {}
        return {}

    @contextmanager
    def publishing(self, replaces_result: bool = True, kept: Collection[str] = ()) -> Iterator[Path]:
        """Yield an empty folder to fill. When the block ends without error, its files take their places.

        The earlier result's other files go, except those that are `kept` by then.
        """
        self._remove_drafts()
        draft = _unused_path(self.work)  # The workers of a killed run may still be writing to its own.
        draft.mkdir()
        yield draft
        reports = REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE
        obsolete = sorted({*self.product_files(), *reports} - {*kept}) if replaces_result else []
        (draft / _MANIFEST).write_text(json.dumps([name for name in obsolete if not (draft / name).exists()]))
        _sync(draft)
        # From this rename on the result is decided: if the process dies, the next run completes the move.
        draft.rename(self.work / _READY)
        self._move_into_place()

    def _move_into_place(self) -> None:
        ready = self.work / _READY
        if (ready / _MANIFEST).exists():
            for name in json.loads((ready / _MANIFEST).read_text()):
                self._remove(Path(name))
            for file in sorted(_files(ready), key=lambda file: file.name == REPORT):
                if file.name != _MANIFEST:
                    target = self.path / file.relative_to(ready)
                    target.parent.mkdir(parents=True, exist_ok=True)
                    _replace(file, target, self.work)
        shutil.rmtree(ready, ignore_errors=True)

    def _remove_drafts(self) -> None:
        for folder in self.work.glob(f"{_DRAFT}*"):
            shutil.rmtree(folder, ignore_errors=True)

    def _remove(self, name: Path) -> None:
        """Remove a file, and the folders that held nothing else."""
        if not name.is_absolute() and ".." not in name.parts:
            _discard(self.path / name, self.work)
            with suppress(OSError):
                for folder in name.parents[:-1]:
                    (self.path / folder).rmdir()


@contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool, zarr: bool = False) -> Iterator[Path]:
    """Yield a path to write; it becomes `path` when the block ends without error. A `zarr` store is a folder."""
    path = Path(path).expanduser()
    if path.is_dir() and not (zarr and is_zarr_store(path)):
        raise InputError(f"{path} is a folder; name a file to write")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; give --overwrite to replace it")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory(prefix=f"{_WORK}-", dir=path.parent)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    with folder:
        draft = Path(folder.name) / "output"
        yield draft
        _sync(draft)
        _replace(draft, path, draft.parent)


def is_zarr_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (".zgroup", "zarr.json"))


@contextmanager
def translate_write_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RasterioError, RasterBlockError, CPLE_BaseError) as error:
        free_mb = shutil.disk_usage(next(filter(Path.exists, path.parents))).free / 1e6
        raise TileregError(
            f"cannot write {path}: the disk, which has {free_mb:,.0f} MB free, or a quota may be full "
            f"({error.__cause__ or error})"
        ) from None


def _replace(source: Path, target: Path, spare: Path) -> None:
    """`spare` is a folder on the same disk."""
    # Statistics and overviews that a GIS kept beside the old raster would be taken for the new one's.
    for suffix in (".aux.xml", ".ovr"):
        target.with_name(target.name + suffix).unlink(missing_ok=True)
    if source.is_dir():
        _discard(target, spare)
    source.replace(target)


def _discard(path: Path, spare: Path) -> None:
    """A store is moved to `spare` first, since half of one would read as a raster with gaps."""
    if path.is_dir() and not path.is_symlink() and is_zarr_store(path):
        shutil.rmtree(path.rename(_unused_path(spare)), ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _unused_path(folder: Path) -> Path:
    return folder / f"{_DRAFT}-{uuid.uuid4().hex}"


def _files(folder: Path) -> Iterator[Path]:
    """A Zarr store counts as one file."""
    for path in list(folder.iterdir()):
        yield from _files(path) if path.is_dir() and not is_zarr_store(path) else [path]


def _sync(path: Path) -> None:
    """Flush a file, or all within a folder, to the disk."""
    for one in filter(Path.is_file, [path, *path.rglob("*")]):
        # Windows flushes only a file that is open for writing, and a worker's files may be another user's.
        with one.open("r+b" if os.name == "nt" else "rb") as file:
            os.fsync(file.fileno())
