"""Fills the templates. Every value is escaped unless it is `Markup`."""

from functools import cache

import jinja2
from markupsafe import Markup

from tilereg.report import wording
from tilereg.report.figures import palette, pictures

_LONGEST_TEXT = 2000


def render(template: str, **values: object) -> str:
    text = _environment().get_template(template).render(values)
    # A file name that is not valid Unicode holds surrogates, which could not be written.
    return text.encode("utf-8", "replace").decode("utf-8")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tilereg.report.pages"),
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
