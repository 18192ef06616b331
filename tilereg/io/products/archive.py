"""A product's files, read alike from a folder and from an untrusted zip. Nothing is extracted."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tilereg.errors import InputError
from tilereg.io.products.common import files_in
from tilereg.io.products.safe_xml import XML_LIMIT_BYTES, Node, parse_xml, read_xml
from tilereg.io.text import check_size

# A Sentinel-1 zip lists under a hundred files, in about 10 kB. This is room for tens of thousands.
ZIP_INDEX_LIMIT_BYTES = 8 * 2**20

_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError


@dataclass(frozen=True)
class Folder:
    path: Path

    def names(self) -> list[str]:
        """List the files one and two levels down, with "/" between the parts."""
        top = files_in(self.path)
        below = [path for folder in top for path in files_in(folder)]
        return [path.relative_to(self.path).as_posix() for path in top + below]

    def xml(self, name: str) -> Node:
        return read_xml(self.path / name)

    def gdal_path(self, name: str) -> str:
        return str(self.path / name)


@dataclass(frozen=True)
class Zip:
    path: Path

    def names(self) -> list[str]:
        with self._open() as archive:
            return archive.namelist()

    def xml(self, name: str) -> Node:
        source = f"{name} in {self.path}"
        with self._open() as archive:
            member = archive.getinfo(name)
            check_size(member.file_size, XML_LIMIT_BYTES, source)
            if member.flag_bits & 1:
                raise InputError(f"{source} is encrypted. Unpack the archive first.")
            # Python bounds the output of deflate alone, and GDAL reads no other method either.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{source} is compressed with a method other than deflate. Unpack it first.")
            with archive.open(member) as file:
                return parse_xml(file.read(XML_LIMIT_BYTES), source)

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


class _IndexLimitedFile(io.FileIO):
    """Stops `zipfile` from loading an index of any size that the archive claims."""

    reading_index = True

    def read(self, size: int | None = -1, /) -> bytes:
        if self.reading_index:
            check_size(size or 0, ZIP_INDEX_LIMIT_BYTES, f"The list of files in {self.name}")
        return super().read(size)
