"""Output files appear whole or not at all, and an earlier result is never harmed by a run that fails."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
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
_DRAFT = "draft"  # The folder of a result that is being written.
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
        shutil.rmtree(self.work / _DRAFT, ignore_errors=True)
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
    def publishing(self, replaces_result: bool = True) -> Iterator[Path]:
        """Yield an empty folder to fill. When the block ends without error, its files take their places."""
        draft = self.work / _DRAFT
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        yield draft
        reports = REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE
        obsolete = [*self.product_files(), *reports] if replaces_result else []
        (draft / _MANIFEST).write_text(json.dumps([name for name in obsolete if not (draft / name).exists()]))
        for file in _files(draft):
            _sync(file)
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
                    _replace(file, target)
        shutil.rmtree(ready, ignore_errors=True)

    def _remove(self, name: Path) -> None:
        """Remove a file, and the folders that held nothing else."""
        if not name.is_absolute() and ".." not in name.parts:
            (self.path / name).unlink(missing_ok=True)
            with suppress(OSError):
                for folder in name.parents[:-1]:
                    (self.path / folder).rmdir()


@contextmanager
def atomic_output(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a path to write; it becomes `path` when the block ends without error."""
    path = Path(path).expanduser()
    if path.is_dir():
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
        _replace(draft, path)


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


def _replace(source: Path, target: Path) -> None:
    # Statistics and overviews that a GIS kept beside the old raster would be taken for the new one's.
    for suffix in (".aux.xml", ".ovr"):
        target.with_name(target.name + suffix).unlink(missing_ok=True)
    source.replace(target)


def _files(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
