"""A product's files, read alike from a folder, from an untrusted zip and at a URL. Nothing is extracted."""

import io
import os
import re
import tarfile
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Self

from tilereg.errors import InputError
from tilereg.io.products import vsi
from tilereg.io.products.safe_xml import XML_LIMIT_BYTES, Node, parse_xml
from tilereg.io.text import check_size
from tilereg.urls import redacted

# A Sentinel-1 zip lists under a hundred files, in about 10 kB. This is room for tens of thousands.
ZIP_INDEX_LIMIT_BYTES = 8 * 2**20
TAR_LIMIT_FILES = 10_000  # A Landsat product has about 25.

_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError


class Files(ABC):
    """A tree of files, whose names have "/" between their parts."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The last part of the tree's own path."""

    @abstractmethod
    def describe(self, name: str = "") -> str:
        """What messages call a file, or the whole tree."""

    @abstractmethod
    def names(self) -> list[str] | None:
        """List the files, at least two levels deep. None where they cannot be listed."""

    @abstractmethod
    def exists(self, name: str) -> bool: ...

    @abstractmethod
    def read_start(self, name: str, most_bytes: int) -> bytes: ...

    @abstractmethod
    def gdal_path(self, name: str) -> str: ...

    def read(self, name: str, limit_bytes: int) -> bytes:
        """Return a file's content, or refuse it if it is longer than the limit."""
        content = self.read_start(name, limit_bytes + 1)
        check_size(len(content), limit_bytes, self.describe(name))
        return content

    def xml(self, name: str) -> Node:
        return parse_xml(self.read(name, XML_LIMIT_BYTES), self.describe(name))


def folder_of(location: str) -> tuple["Folder | VirtualFolder", str]:
    """The folder that a path or a URL lies in, and its name there."""
    if not vsi.is_virtual(location):
        path = Path(location).absolute()
        return Folder(path.parent), path.name
    # A query that comes before a closing brace belongs to an archive's own URL.
    query = re.search(r"\?[^}]*$", location)
    base, _, name = location[: query.start() if query else None].rstrip("/").rpartition("/")
    return VirtualFolder(base, query[0] if query else ""), name


def files_in(folder: Path) -> list[Path]:
    """List a folder, or nothing if it is absent or closed."""
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


@dataclass(frozen=True)
class Folder(Files):
    path: Path
    depth: int = 2
    """How many levels are listed."""

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def parent(self) -> "Folder":
        return Folder(self.path.parent)

    def describe(self, name: str = "") -> str:
        return str(self.path / name)

    def names(self) -> list[str]:
        found, level = [], [self.path]
        for _ in range(self.depth):
            level = [path for folder in level for path in files_in(folder)]
            found += level
        return [path.relative_to(self.path).as_posix() for path in found]

    def exists(self, name: str) -> bool:
        return os.path.isfile(self.path / name)  # noqa: PTH113  Unlike a Path's, it takes names of any length.

    def read_start(self, name: str, most_bytes: int) -> bytes:
        try:
            with (self.path / name).open("rb") as file:
                return file.read(most_bytes)
        except OSError as error:
            raise InputError(f"Cannot read {self.describe(name)}: {error.strerror or error}.") from error

    def gdal_path(self, name: str) -> str:
        return str(self.path / name)


@dataclass(frozen=True, repr=False)
class VirtualFolder(Files):
    """A folder at a URL, or at one of GDAL's `/vsi` paths."""

    base: str
    query: str = ""
    """Such as a signature. It is added to the URL of every file."""

    @property
    def name(self) -> str:
        return redacted(self.base.rstrip("}")).rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return replace(self, base=self.base.rpartition("/")[0])

    def child(self, name: str) -> Self:
        return replace(self, base=f"{self.base}/{name}")

    def archive(self, name: str) -> "VirtualFolder":
        """The files within a zip in this folder."""
        return VirtualFolder(f"/vsizip/{{{vsi.virtual_path(self.gdal_path(name))}}}")

    def describe(self, name: str = "") -> str:
        return f"{redacted(self.base)}/{name}"

    def names(self) -> list[str] | None:
        return vsi.list_archive(self.base) if self.base.startswith("/vsizip/") else None

    def exists(self, name: str) -> bool:
        # GDAL does not tell a file that a zip lacks from a failed request.
        listed = self.names()
        return vsi.read_start(self.gdal_path(name), 0) is not None if listed is None else name in listed

    def read_start(self, name: str, most_bytes: int) -> bytes:
        content = vsi.read_start(self.gdal_path(name), most_bytes)
        if content is None:
            raise InputError(f"Cannot read {self.describe(name)}: it does not exist, or access is denied.")
        return content

    def gdal_path(self, name: str) -> str:
        return f"{self.base}/{name}{self.query}"


@dataclass(frozen=True)
class Zip(Files):
    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    def describe(self, name: str = "") -> str:
        return f"{name} in {self.path}" if name else str(self.path)

    def names(self) -> list[str]:
        with self._open() as archive:
            return archive.namelist()

    def exists(self, name: str) -> bool:
        return name in self.names()

    def read_start(self, name: str, most_bytes: int) -> bytes:
        source = self.describe(name)
        with self._open() as archive:
            member = archive.getinfo(name)
            if member.flag_bits & 1:
                raise InputError(f"{source} is encrypted. Unpack the archive first.")
            # Python bounds the output of deflate alone, and GDAL reads no other method either.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{source} is compressed with a method other than deflate. Unpack it first.")
            with archive.open(member) as file:
                return file.read(most_bytes)

    def gdal_path(self, name: str) -> str:
        return f"/vsizip/{self.path.as_posix()}/{name}"

    @contextmanager
    def _open(self) -> Iterator[zipfile.ZipFile]:
        try:
            with _IndexLimitedFile(self.path) as file, zipfile.ZipFile(file) as archive:
                file.reading_index = False
                yield archive
        except _ZIP_ERRORS as error:
            raise InputError(f"{self.path} is a damaged or truncated zip archive: {error}.") from error


@dataclass(frozen=True)
class Tar(Files):
    """An uncompressed tar, as Landsat comes in."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    def describe(self, name: str = "") -> str:
        return f"{name} in {self.path}" if name else str(self.path)

    def names(self) -> list[str]:
        with self._open() as archive:
            return list(self._members(archive))

    def exists(self, name: str) -> bool:
        return name in self.names()

    def read_start(self, name: str, most_bytes: int) -> bytes:
        with self._open() as archive:
            file = archive.extractfile(self._members(archive)[name])
            return file.read(most_bytes) if file else b""

    def gdal_path(self, name: str) -> str:
        return f"/vsitar/{self.path.as_posix()}/{name}"

    def _members(self, archive: tarfile.TarFile) -> dict[str, tarfile.TarInfo]:
        members = list(islice(archive, TAR_LIMIT_FILES + 1))
        if len(members) > TAR_LIMIT_FILES:
            raise InputError(f"{self.path} holds more than {TAR_LIMIT_FILES:,} files, which is the limit.")
        return {member.name.removeprefix("./"): member for member in members if member.isfile()}

    @contextmanager
    def _open(self) -> Iterator[tarfile.TarFile]:
        try:
            with tarfile.open(self.path, "r:") as archive:
                yield archive
        except (tarfile.TarError, OSError) as error:
            raise InputError(
                f"{self.path} is a compressed, damaged or truncated tar archive: {error}."
            ) from error


class _IndexLimitedFile(io.FileIO):
    """Stops `zipfile` from loading an index of any size that the archive claims."""

    reading_index = True

    def read(self, size: int | None = -1, /) -> bytes:
        if self.reading_index:
            check_size(size or 0, ZIP_INDEX_LIMIT_BYTES, f"The list of files in {self.name}")
        return super().read(size)
