"""Fills the templates. Every value is escaped unless it is `Markup`."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import jinja2
from markupsafe import Markup

from tilereg.report import wording
from tilereg.report.figures import palette, pictures
from tilereg.version import __version__

_LONGEST_TEXT = 2000


def render(template: str, **values: object) -> str:
    text = _environment().get_template(template).render(values)
    # A file name that is not valid Unicode holds surrogates, which could not be written.
    return text.encode("utf-8", "replace").decode("utf-8")


class _BytecodeCache(jinja2.FileSystemBytecodeCache):
    """Compiling the templates takes longer than matching a chip. Where nothing can be written, it is repeated."""

    def get_source_checksum(self, source: str) -> str:
        return super().get_source_checksum(f"{jinja2.__version__} {__version__} {source}")

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError):
            Path(self.directory).mkdir(exist_ok=True)
            super().dump_bytecode(bucket)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tilereg.report.pages"),
        bytecode_cache=_BytecodeCache(os.fspath(Path(__file__).with_name("__pycache__"))),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_clipped,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=wording.number,
        sentence=wording.sentence,
        jpeg_uri=pictures.jpeg_uri,
        thousands="{:,}".format,
        percent="{:.0%}".format,
        basename=lambda name: name.replace("\\", "/").rstrip("/").rpartition("/")[2],
    )
    environment.globals.update(wording=wording, palette=palette, pictures=pictures)
    return environment


def _clipped(value: object) -> object:
    """No text of the user's can make a page large."""
    long = isinstance(value, str) and not isinstance(value, Markup) and len(value) > _LONGEST_TEXT
    return f"{str(value)[:_LONGEST_TEXT]}…" if long else value
