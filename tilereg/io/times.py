"""When a scene was taken, from its metadata, its name or its folders. Every time is in UTC."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path, PurePosixPath
from typing import Literal
from urllib.parse import unquote, urlsplit

from tilereg.io.raster.scene import Scene

TimeSource = Literal["item", "metadata", "name", "folder", "tiff_tag", "file", "unknown"]

# As GDAL's drivers and the usual processors name it, the most exact first.
_TIME_TAGS = (
    "acquisition_start_time",
    "acquisitiondatetime",
    "acquisition_datetime",
    "acquisition_time",
    "product_start_time",
    "sensing_time",
    "first_line_time",
    "time_coverage_start",
    "start_datetime",
    "datetime",
    "acquisition_date",
    "date_acquired",
)
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH_NAME = f"(?P<month>{'|'.join(_MONTHS)})"
_CLOCK = (
    r"(?:(?![_ .-]\d{7})"  # A longer number that stands apart is another date, or an id.
    r"[T_ .-]?(?P<hour>[01]\d|2[0-3])[:.-]?(?P<minute>[0-5]\d)[:.-]?(?P<second>[0-5]\d)\d{0,6})?"
)
_DATE_FORMS = (
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
    rf"{_YEAR}(?P<mark>[-._:/])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    rf"(?P<day>\d\d)-?{_MONTH_NAME}-?{_YEAR}",  # SNAP
    rf"(?P<day>\d\d)\.(?P<month>\d\d)\.{_YEAR}",
    rf"(?:(?<=\.)|(?<=\.A)|(?<=_A)|(?<=doy)){_YEAR}(?P<day_of_year>\d\d\d)",  # HLS and MODIS
    rf"L[CEOTM]\d{{7}}{_YEAR}(?P<day_of_year>\d\d\d)",  # Landsat's scene ids
    rf"(?P<year>\d\d){_MONTH_NAME}(?P<day>\d\d)(?=\d{{6}}-)",  # Maxar
)
_DATES = [re.compile(rf"(?<!\d){form}{_CLOCK}(?!\d)", re.IGNORECASE) for form in _DATE_FORMS]


@dataclass(frozen=True)
class SceneTime:
    time: datetime
    source: TimeSource


def time_of(scene: Scene, location: str, job_folder: Path) -> SceneTime:
    """Do what `scene_time` does, with what a SAR product and a TIFF say besides."""
    product = next(iter(scene.channels), None)
    stated = {"product_start_time": product.start_time or product.name} if product else {}
    found = scene_time(location, scene.content.tags | stated, job_folder)
    if found.source in ("file", "unknown") and scene.file:
        # Some processors put the scene's time there, and others their own. Either outlasts a copy.
        written = scene.file.read(lambda dataset: dataset.tags().get("TIFFTAG_DATETIME", ""))
        if time := time_in_text(written):
            return SceneTime(time, "tiff_tag")
    return found


def scene_time(location: str, tags: Mapping[str, str], job_folder: Path) -> SceneTime:
    """The time in the tags, or else in the name, or else in the nearest folder, or else that of the file.

    A folder that holds the job too says nothing about one scene.
    """
    if time := time_in_tags(tags):
        return SceneTime(time, "metadata")
    if "://" in location:
        path = PurePosixPath(unquote(urlsplit(location).path))
    else:
        path = PurePosixPath(Path(location).as_posix())
        shared = next((folder for folder in path.parents if job_folder.is_relative_to(folder)), None)
        path = path.relative_to(shared) if shared else path
    if time := time_in_text(path.name):
        return SceneTime(time, "name")
    for depth in range(1, len(path.parts)):
        # A date may be spread over folders, as in 2024/03/11.
        if time := time_in_text("/".join(path.parts[-depth - 1 : -1])):
            return SceneTime(time, "folder")
    with suppress(OSError, ValueError, OverflowError):
        return SceneTime(datetime.fromtimestamp(os.stat(location).st_mtime, UTC), "file")  # noqa: PTH116
    return SceneTime(datetime.fromtimestamp(0, UTC), "unknown")


def time_in_tags(tags: Mapping[str, str]) -> datetime | None:
    values = {key.lower().removeprefix("nc_global#"): str(value).strip() for key, value in tags.items()}
    for text in filter(None, map(values.get, _TIME_TAGS)):
        with suppress(ValueError, OverflowError):
            return in_utc(datetime.fromisoformat(text))
        if time := time_in_text(text):
            return time
    return None


def time_in_text(text: str) -> datetime | None:
    """The first date in a name, with its time of day if that follows. Later ones are those of processing."""
    return min(_times_in(text), key=lambda found: found[0], default=(0, None))[1]


def in_utc(time: datetime) -> datetime:
    """A time without a zone is taken for UTC."""
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _times_in(text: str) -> Iterator[tuple[int, datetime]]:
    """Yield the position and value of each real date."""
    for form in _DATES:
        for found in form.finditer(text):
            with suppress(ValueError):
                yield found.start(), _time_of(found.groupdict("0"))


def _time_of(parts: dict[str, str]) -> datetime:
    year = int(parts["year"]) + 2000 * (len(parts["year"]) == 2)
    clock = timedelta(hours=int(parts["hour"]), minutes=int(parts["minute"]), seconds=int(parts["second"]))
    if "day_of_year" in parts:
        day = datetime(year, 1, 1, tzinfo=UTC) + timedelta(int(parts["day_of_year"]) - 1)
        if day.year != year:
            raise ValueError("the year has no such day")
        return day + clock
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS.index(parts["month"].lower()) + 1
    return datetime(year, month, int(parts["day"]), tzinfo=UTC) + clock
