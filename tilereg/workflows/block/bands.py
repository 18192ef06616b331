"""Chooses a mosaic's bands, and finds them in each scene by name and unit."""

import statistics
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from tilereg.digest import digest
from tilereg.io.raster.bands import Band, RasterContent, can_hold, list_bands
from tilereg.io.raster.common_type import common_content
from tilereg.io.raster.meaning import names_agree, plain_name, plain_unit, polarisation_in
from tilereg.io.results.mosaic_reports import BandLayout, BandSummary
from tilereg.tiling.output.conversion import DECIBELS_PER_DECADE, Conversion, Scaling
from tilereg.workflows.block.inputs import BlockInputs, OpenScene, SkippedScene

# Backscatter in decibels has a median below this. Reflectances and indices, which can be negative, do not.
_HIGHEST_MEDIAN_DB = -3.0
# Medians further apart, in two types and with no unit, are digital numbers beside physical values.
_WIDEST_RATIO = 100.0
_SETTINGS_THAT_CHOOSE_BANDS = {"bands", "asset", "polarisation", "calibrate", "decibels"}


class _Unfit(Exception):
    """A scene cannot give the mosaic's bands. The message says why, and follows the scene's name."""


@dataclass(frozen=True)
class SceneBands:
    """How one scene gives the mosaic's bands."""

    bands: tuple[Band, ...]
    """Its own, in the mosaic's order."""
    conversions: tuple[Conversion, ...]
    unused: tuple[Band, ...]

    @property
    def is_converted(self) -> bool:
        return any(one.source != one.target for one in self.conversions)


@dataclass(frozen=True)
class MosaicBands:
    layout: BandLayout | None
    """None if no scene has the bands that the job asks for."""
    of_scene: dict[str, SceneBands]
    incompatible: list[SkippedScene]
    warnings: list[str]

    def content(self, scenes: Sequence[OpenScene]) -> RasterContent:
        """The output's bands. Without one nodata value for all scenes, floats get NaN and one integer band a mask."""
        assert self.layout is not None
        contents, fits = [_content_of(one) for one in scenes], [self.of_scene[one.name] for one in scenes]
        dtype, nodata = np.dtype(self.layout.dtype), contents[0].nodata
        other_unit = any(one.source.unit != one.target.unit for fit in fits for one in fit.conversions)
        if (
            nodata is None
            or other_unit
            or len({repr(one.nodata) for one in contents}) > 1
            or not can_hold(dtype, nodata)
        ):
            nodata = None
        if nodata is None and len(self.layout.bands) > 1 and dtype.kind in "iu" and not other_unit:
            # One mask cannot show gaps that differ between bands.
            own = [
                replace(band, nodata=content.nodata_of(band))
                for content, fit in zip(contents, fits, strict=True)
                for band in fit.bands
            ]
            common = common_content(own, [dtype] * len(own))
            dtype, nodata = common.dtype, common.nodata
        bands = tuple(
            replace(
                fits[0].bands[at],
                index=at + 1,
                name=band.name,
                unit=band.unit,
                scale=band.scale,
                offset=band.offset,
                tags=_common_tags([fit.bands[at].tags for fit in fits]),
            )
            for at, band in enumerate(self.layout.bands)
        )
        tags = _common_tags([content.tags for content in contents])
        return replace(contents[0], bands=bands, dtype=dtype, nodata=nodata, tags=tags).as_output()


def mosaic_bands(
    inputs: BlockInputs, scenes: Sequence[OpenScene], medians: Mapping[str, float | None]
) -> MosaicBands:
    """The published bands stay while any scene can give them. A new mosaic has those that most scenes have.

    `medians` are the scenes' stored values by their names, or None where they are not read yet.
    """
    own = {one.name: _layout_of(one, medians[one.name]) for one in scenes}
    wanted, published, is_same_job = inputs.settings.bands, inputs.published, asks_for_published_bands(inputs)
    # The first release's report does not list the bands, but its scenes all had the same.
    earlier = published.layout or _usual([own[row.name] for row in published.used if row.name in own])
    if earlier and is_same_job and (kept := _fit_all(earlier, scenes, own, not wanted)).of_scene:
        return kept
    layout = _usual([chosen for one in own.values() if (chosen := _only(wanted, one))])
    if layout is None:
        reasons = [
            f"it has {_describe(own[one.name])}, and the job asks for {', '.join(wanted)}" for one in scenes
        ]
        skipped = [one.skipped("incompatible", reason) for one, reason in zip(scenes, reasons, strict=True)]
        return MosaicBands(None, {}, skipped, [])
    found = _fit_all(layout, scenes, own, not wanted)
    if earlier and is_same_job:
        found.warnings.append(
            f"no scene has {_describe(earlier)} any more, so the mosaic has {_describe(layout)}"
        )
    return found


def bands_in_layout(
    layout: BandLayout, scenes: Sequence[OpenScene], medians: Mapping[str, float | None]
) -> MosaicBands:
    """How each scene gives the bands of an earlier result."""
    return _fit_all(layout, scenes, {one.name: _layout_of(one, medians[one.name]) for one in scenes}, False)


def asks_for_published_bands(inputs: BlockInputs) -> bool:
    """Whether the settings that choose bands are still those of the published result."""
    settings = inputs.settings.model_dump(mode="json", include=_SETTINGS_THAT_CHOOSE_BANDS)
    return all(
        (inputs.published.settings.get(key) or None) == (value or None) for key, value in settings.items()
    )


def _content_of(opened: OpenScene) -> RasterContent:
    """What the scene's sampler gives, which is backscatter where it is calibrated."""
    content = opened.scene.content
    return content.as_output() if content.calibration else content


def _layout_of(opened: OpenScene, median: float | None) -> BandLayout:
    content, channels = _content_of(opened), opened.scene.channels
    # Most SAR processors write one unnamed band to a file, with its polarisation in the file's name.
    in_file_name = (
        polarisation_in(channels[0].polarisation if channels else PurePosixPath(opened.source).name)
        if len(content.bands) == 1
        else None
    )
    bands = [
        BandSummary(
            name=band.name if plain_name(band.name) else in_file_name or band.name,
            common_name=band.tags.get("common_name"),
            unit=band.unit,
            scale=band.scale,
            offset=band.offset,
        )
        for band in content.bands
    ]
    median = None if content.backscatter else median
    measured = next((band for band in content.bands if not band.categorical), None)
    return BandLayout(
        dtype=content.dtype.name,
        bands=bands,
        palette=digest(content.palette)[:8] if content.palette else None,
        median=None if median is None or measured is None else median * measured.scale + measured.offset,
    )


def _only(names: Sequence[str], layout: BandLayout) -> BandLayout | None:
    """The layout with just these bands, or with all if none is named. None if it lacks one."""
    places = [_place_of(BandSummary(name=name), layout.bands) for name in names]
    if None in places:
        return None
    return layout.model_copy(
        update={"bands": [layout.bands[at] for at in places if at is not None] or layout.bands}
    )


def _usual(layouts: list[BandLayout]) -> BandLayout | None:
    """The commonest bands, in their commonest type and units. In a tie, those of the scene listed first."""

    def commonest(among: list[BandLayout], kind: Callable[[BandLayout], Hashable]) -> list[BandLayout]:
        kinds = [kind(one) for one in among]
        usual = max(kinds, key=Counter(kinds).__getitem__)
        return [one for one, own in zip(among, kinds, strict=True) if own == usual]

    if not layouts:
        return None
    layouts = commonest(layouts, lambda one: len(one.bands))
    # Unnamed bands go with any others, so the names decide wherever there are some.
    named = commonest([one for one in layouts if _is_named(one.bands)] or layouts, _names)
    layouts = [one for one in layouts if _names(one) == _names(named[0]) or not _is_named(one.bands)]
    layouts = commonest(layouts, lambda one: (one.dtype, one.palette, _looks_like_decibels(one)))
    layouts = [one for one in layouts if _scaling(one.bands[0]).unit] or layouts
    layouts = commonest(layouts, lambda one: tuple(map(_scaling, one.bands)))
    bands = layouts[0].bands
    if _is_named(named[0].bands) and not _is_named(bands):
        # A name that gives another unit must not pass to these values.
        names = (plain_name(one.name) if plain_unit(None, one.name) else one.name for one in named[0].bands)
        bands = [band.model_copy(update={"name": name}) for band, name in zip(bands, names, strict=True)]
    medians = [one.median for one in layouts if one.median is not None]
    return layouts[0].model_copy(
        update={"bands": bands, "median": statistics.median(medians) if medians else None}
    )


def _names(layout: BandLayout) -> tuple[str, ...]:
    return tuple(sorted(str(plain_name(band.name)) for band in layout.bands))


def _fit_all(
    layout: BandLayout, scenes: Sequence[OpenScene], own: Mapping[str, BandLayout], warn_of_unused: bool
) -> MosaicBands:
    fits, incompatible = {}, []
    for one in scenes:
        try:
            places = _places(layout, own[one.name])
            conversions = [_conversion(own[one.name], at, layout, to) for to, at in enumerate(places)]
        except _Unfit as reason:
            incompatible.append(one.skipped("incompatible", f"{one.scene.name} {reason}"))
            continue
        bands = _content_of(one).bands
        unused = [band for at, band in enumerate(bands) if at not in places]
        fits[one.name] = SceneBands(tuple(bands[at] for at in places), tuple(conversions), tuple(unused))
    unused_counts = Counter(list_bands(fit.unused) for fit in fits.values() if fit.unused and warn_of_unused)
    warnings = [
        f"the mosaic has no place for {bands}, of {count:,} of its scenes; set bands to choose its bands"
        for bands, count in unused_counts.items()
    ]
    return MosaicBands(layout, fits, incompatible, warnings)


def _places(layout: BandLayout, own: BandLayout) -> list[int]:
    """Where a scene has each of the mosaic's bands: by name, or else by position."""
    in_order = len(own.bands) == len(layout.bands) and all(
        names_agree(ours.name, theirs.name) or not (plain_name(ours.name) and plain_name(theirs.name))
        for ours, theirs in zip(own.bands, layout.bands, strict=True)
    )
    if own.palette == layout.palette:
        if in_order:
            return list(range(len(own.bands)))
        places = [_place_of(band, own.bands) for band in layout.bands]
        if None not in places and len(set(places)) == len(places):
            return [at for at in places if at is not None]
    raise _Unfit(f"has {_describe(own)}, and the mosaic has {_describe(layout)}")


def _place_of(wanted: BandSummary, bands: Sequence[BandSummary]) -> int | None:
    """The one band of that name, or else of that common name, such as red."""
    common = wanted.common_name or wanted.name
    by_name = [at for at, band in enumerate(bands) if names_agree(band.name, wanted.name)]
    found = by_name or [
        at for at, band in enumerate(bands) if names_agree(band.common_name or band.name, common)
    ]
    return found[0] if len(found) == 1 else None


def _conversion(own: BandLayout, at: int, layout: BandLayout, to: int) -> Conversion:
    source, target = _scaling(own.bands[at]), _scaling(layout.bands[to])
    kinds = {np.dtype(one.dtype).kind == "c" for one in (own, layout)}
    if True in kinds and (own.dtype, source.scale, source.offset) != (
        layout.dtype,
        target.scale,
        target.offset,
    ):
        raise _Unfit(f"has {_describe(own)}, and the mosaic has {_describe(layout)}")
    if source.unit and target.unit:
        if source.unit != target.unit and not {source.unit, target.unit} <= DECIBELS_PER_DECADE.keys():
            raise _Unfit(f"is in {source.unit}, which cannot be converted to the mosaic's {target.unit}")
    else:
        _check_without_units(own, source, layout, target)
        source, target = replace(source, unit=None), replace(target, unit=None)
    if not target.scale or True in kinds:
        return Conversion(target, target)
    return Conversion(source, target)


def _check_without_units(own: BandLayout, source: Scaling, layout: BandLayout, target: Scaling) -> None:
    """Where a unit is not stated, the types, the scales and the values must show that the two are alike."""
    ours, theirs = _looks_like_decibels(own, source), _looks_like_decibels(layout, target)
    if None not in (ours, theirs) and ours != theirs:
        which = "in decibels, and the mosaic not" if ours else "not in decibels, and the mosaic is"
        raise _Unfit(f"seems to be {which}; to have it converted, state both units")
    sides = (own, source), (layout, target)
    is_physical = {np.dtype(one.dtype).kind == "f" or scaling.scale != 1 for one, scaling in sides}
    alike = is_physical == {True} or (is_physical == {False} and own.dtype == layout.dtype)
    if alike and own.dtype != layout.dtype and own.median and layout.median:
        alike = 1 / _WIDEST_RATIO < abs(own.median / layout.median) < _WIDEST_RATIO
    if not alike:
        raise _Unfit(f"has {_describe(own)}, the mosaic has {_describe(layout)}, and no unit relates the two")


def _looks_like_decibels(layout: BandLayout, scaling: Scaling | None = None) -> bool | None:
    """By a band's unit, by default the first's, or else by the scene's values. None where neither tells."""
    if unit := (scaling or _scaling(layout.bands[0])).unit:
        return unit == "dB" if unit in DECIBELS_PER_DECADE else None
    if layout.median is None or _HIGHEST_MEDIAN_DB <= layout.median <= 0:
        return None
    return layout.median < 0


def _scaling(band: BandSummary) -> Scaling:
    return Scaling(band.scale, band.offset, plain_unit(band.unit, band.name))


def _is_named(bands: Sequence[BandSummary]) -> bool:
    return all(plain_name(band.name) for band in bands)


def _describe(layout: BandLayout) -> str:
    bands, count = layout.bands, len(layout.bands)
    named = [Band(index, band.name) for index, band in enumerate(bands, 1)]
    text = (
        f"{list_bands(named) if _is_named(bands) else f'{count} band' + 's' * (count > 1)} of {layout.dtype}"
    )
    if (bands[0].scale, bands[0].offset) != (1, 0):
        text += f" with the scale {bands[0].scale:g} and the offset {bands[0].offset:g}"
    return text + (f" with the palette {layout.palette}" if layout.palette else "")


def _common_tags(tags: list[dict[str, str]]) -> dict[str, str]:
    return {key: value for key, value in tags[0].items() if all(other.get(key) == value for other in tags)}
