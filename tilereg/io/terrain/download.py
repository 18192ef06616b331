"""Downloads Copernicus DEM's tiles and the EGM2008 grid into a cache folder, which holds whole files only."""

import logging
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, TypeVar

import requests
from filelock import FileLock
from rasterio.errors import RasterioError
from rasterio.io import MemoryFile

from tilereg.errors import InputError
from tilereg.io.remote import NotFound, fetch
from tilereg.io.terrain.cells import Cell
from tilereg.urls import redacted

log = logging.getLogger(__name__)

_GEOID_NAME = "us_nga_egm08_25.tif"
_FILE_LIMIT_BYTES = 256 * 2**20  # A tile has up to about 50 MB, and the geoid 80.

Item = TypeVar("Item")
Progress: TypeAlias = Callable[[str, int, int], None]
"""Takes a stage's name, the number of its files that are done, and their total."""


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "tilereg"


@dataclass(frozen=True, repr=False)
class Downloads:
    folder: Path
    dem_url: str
    """A tile's address, in which {tile} is its name; or else a folder that is laid out as the public one."""
    geoid_url: str
    progress: Progress | None
    offline: bool
    """Whether only the cache is read. What it lacks is then not returned."""

    def tiles(self, cells: Collection[Cell]) -> list[Path]:
        """Return the files of the cells that have a tile."""
        new = [
            cell for cell in sorted(cells) if not (self._tile_path(cell).exists() or self._is_known_sea(cell))
        ]
        if new and self.offline:
            return []
        for cell in self._with_progress("Downloading the DEM", new):
            with suppress(NotFound):
                self._download(self._tile_url(cell), self._tile_path(cell))
        return list(filter(Path.exists, map(self._tile_path, sorted(cells))))

    def geoid(self) -> Path | None:
        path = self.folder / _GEOID_NAME
        if not (path.exists() or self.offline):
            for url in self._with_progress("Downloading the geoid", [self.geoid_url]):
                self._download(url, path)
        return path if path.exists() else None

    def remember_sea(self, cells: Collection[Cell]) -> None:
        """Record that the source has no tile for these, so that a later run needs no network."""
        for cell in () if self.offline else cells:
            with suppress(OSError):  # A cache may be shared, and closed for writing.
                self._sea_marker(cell).write_text(redacted(self._tile_url(cell)), "utf-8")

    def _with_progress(self, stage: str, items: Sequence[Item]) -> Iterator[Item]:
        if self.progress and items:
            self.progress(stage, 0, len(items))
        for done, item in enumerate(items, 1):
            yield item
            if self.progress:
                self.progress(stage, done, len(items))

    def _is_known_sea(self, cell: Cell) -> bool:
        try:
            return self._sea_marker(cell).read_bytes().decode(errors="replace") == redacted(
                self._tile_url(cell)
            )
        except OSError:
            return False

    def _tile_path(self, cell: Cell) -> Path:
        return self.folder / f"{cell.tile_name}.tif"

    def _sea_marker(self, cell: Cell) -> Path:
        return self.folder / f"{cell.tile_name}.sea"

    def _tile_url(self, cell: Cell) -> str:
        base, mark, query = self.dem_url.partition("?")
        template = (
            self.dem_url
            if "{tile}" in self.dem_url
            else f"{base.rstrip('/')}/{{tile}}/{{tile}}.tif{mark}{query}"
        )
        return template.replace("{tile}", cell.tile_name)

    def _download(self, url: str, path: Path) -> None:
        """The file gets its name once it is whole. Runs that share the cache download it once."""
        draft = path.with_suffix(".part")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / ".lock"), requests.Session() as session:
                if path.exists():
                    return
                log.info("Downloading %s", redacted(url))
                content, _ = fetch(url, _FILE_LIMIT_BYTES, session)
                _require_whole_raster(content, url)
                try:
                    with draft.open("wb") as file:
                        file.write(content)
                        file.flush()
                        os.fsync(file.fileno())
                    draft.replace(path)
                finally:
                    draft.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"setting dem_cache: {path} cannot be written: {error.strerror or error}"
            ) from None


def _require_whole_raster(content: bytes, url: str) -> None:
    """A proxy may answer with a page of its own, and a mirror may hold half a file."""
    try:
        with MemoryFile(content or b"\0") as memory, memory.open(driver="GTiff") as dataset:
            for _, block in dataset.block_windows(1):
                dataset.read(1, window=block)
    except RasterioError:
        raise InputError(f"{url} is not a whole GeoTIFF, so it is not kept") from None
