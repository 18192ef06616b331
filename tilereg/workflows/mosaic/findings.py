"""Turns an adjusted block into a mosaic's report. Lengths are in pixels of the reference."""

import json
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pyproj

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.results import mosaic_reports as reports
from tilereg.io.results.reports import Distances
from tilereg.models.mapping import Mapping
from tilereg.settings import Settings
from tilereg.version import __version__
from tilereg.workflows.block.adjustment import AdjustedBlock, AdjustedPair, PlacedScene
from tilereg.workflows.block.inputs import BlockInputs, SkippedScene
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.register.findings import rounded_pixel_size_m
from tilereg.workflows.rpc import GOOD_FIT_PX, REFINED_RPC, rpc_error

_LEAST_SUPPORT = 0.3
_OPEN_SEAM_PX = 1.0
# Support is counted in so many cells a side. A small scene has fewer, or they would slip between its points.
_SUPPORT_CELLS, _LEAST_CELL_PX = 10, 96


def heading(inputs: BlockInputs, status: Literal["mosaicked", "refused", "planned"]) -> reports.MosaicHeading:
    settings = json.loads(inputs.settings.model_dump_json(exclude={"reference", "scenes"}))
    own_first = sorted(settings, key=lambda name: name in Settings.model_fields)
    return reports.MosaicHeading(
        status=status,
        written_by=__version__,
        pixel_size_m=rounded_pixel_size_m(inputs.lattice),
        reference=[one.source for one in inputs.references],
        empty_sources=inputs.empty_sources,
        settings={name: settings[name] for name in own_first},
    )


def grid_summary(grid: Grid) -> reports.GridSummary:
    crs, geotransform = pyproj.CRS(grid.crs).to_string(), list(grid.transform.to_gdal())
    return reports.GridSummary(width=grid.width, height=grid.height, crs=crs, geotransform=geotransform)


def skipped_summary(one: SkippedScene) -> reports.SceneSummary:
    return reports.SceneSummary(name=one.name, source=one.source, status=one.status, reason=one.reason)


def mosaic_report(
    inputs: BlockInputs,
    block: AdjustedBlock,
    skipped: Sequence[SkippedScene],
    composer: Composer | None,
    rpcs: dict[str, RpcFit | None],
) -> reports.MosaicReport:
    """Without a `composer`, the report is that of a refusal. Its timings are still to be added."""
    rows: dict[str, reports.UsedScene | reports.SceneSummary] = {
        one.name: skipped_summary(one) for one in skipped
    }
    reason = None
    if composer:
        rows |= {
            one.opened.name: _used_scene(composer, index, block, rpcs)
            for index, one in enumerate(composer.shown)
        }
    else:
        reason = (
            f"all scenes are left out ({len(inputs.listed):,} found)"
            if inputs.listed
            else "no scene was found"
        )
    scenes, nominal = [rows[one.name] for one in inputs.listed], [one.nominal for one in block.scenes]
    pairs = [_pair_summary(pair, nominal, block) for pair in block.pairs]
    controls = sum(pair.candidate.is_control for pair in block.pairs)
    warnings = list(_warnings(scenes, pairs))
    if composer:
        warnings += composer.bands.warnings
        warnings += [f"{name} is no longer found, and is removed" for name in inputs.removed]
    warnings += [warning for one in (*inputs.references, *block.scenes) for warning in one.scene.warnings]
    notes = (note for one in (*inputs.references, *block.scenes) for note in one.scene.notes)
    return reports.MosaicReport(
        **dict(heading(inputs, "mosaicked" if composer else "refused")),
        reason=reason,
        warnings=warnings,
        notes=list(dict.fromkeys(notes)),
        mosaic=grid_summary(composer.grid) if composer else None,
        tiles=composer.tiles if composer else None,
        layout=composer.bands.layout if composer else None,
        pairs=reports.PairCounts(all=len(pairs), matched_in_this_run=block.newly_matched),
        scenes=scenes,
        reference_matches=pairs[:controls],
        overlaps=pairs[controls:],
        seconds={},
    )


def _pair_summary(
    pair: AdjustedPair, nominal: Sequence[Mapping], block: AdjustedBlock
) -> reports.PairSummary:
    first, second, ties, summary = (
        pair.candidate.first.name,
        pair.candidate.second.name,
        pair.ties,
        pair.summary,
    )
    if ties is None:
        return reports.PairSummary(first=first, second=second, status=pair.status, reason=summary.refusal)
    points = ties.read()
    return reports.PairSummary(
        first=first,
        second=second,
        status=pair.status,
        tiepoints=summary.kept,
        candidates=summary.candidates,
        held_out_px=round(summary.held_out_px * ties.pixel_px, 4),
        before_px=_distances([ties.gaps_px(points, nominal)]),
        after_px=None if pair.status == "unused" else _distances([ties.gaps_px(points, block.mappings)]),
    )


def _used_scene(
    composer: Composer, index: int, block: AdjustedBlock, rpcs: dict[str, RpcFit | None]
) -> reports.UsedScene:
    placed, opened = composer.shown[index], composer.shown[index].opened
    to_reference, to_neighbours, own_px = list[Array](), list[Array](), list[Array]()
    for pair in block.pairs_by_scene[opened.name]:
        if pair.status == "used" and pair.ties:
            points = pair.ties.read()
            gaps_px = to_reference if pair.candidate.is_control else to_neighbours
            gaps_px.append(pair.ties.gaps_px(points, block.mappings))
            own_px.append(points.second_px if pair.candidate.second is opened else points.first_px)
    extent = placed.mapping.image.extent
    cells = np.clip(np.array([extent.width, extent.height]) // _LEAST_CELL_PX, 1, _SUPPORT_CELLS)
    counts = np.histogramdd(np.concatenate(own_px), cells, [(0, extent.width), (0, extent.height)])[0]
    balanced = composer.gains_and_offsets
    gain, offset = (None, None) if balanced is None else balanced[index].tolist()
    return reports.UsedScene(
        name=opened.name,
        source=opened.source,
        status="used",
        number=composer.numbers[index],
        acquired=opened.acquired.isoformat(timespec="seconds"),
        acquired_from=opened.acquired_from,
        placed_by="reference" if to_reference else "neighbours",
        correction=_movement(placed),
        support=round(float(np.mean(counts > 0)), 3),
        error_px=reports.SceneErrors(
            reference=_distances(to_reference), neighbours=_distances(to_neighbours)
        ),
        rpc=rpc_error(rpcs[opened.name]),
        converted=composer.bands.of_scene[opened.name].is_converted or None,
        gain=gain,
        offset=offset,
    )


def _movement(placed: PlacedScene) -> reports.Movement:
    mapping = placed.mapping
    before = apply_affine(~mapping.frame, mapping.image.extent.lattice(9))
    moved, centre = fit_affine(before + mapping.correction.shift_at(before), before), before.mean(axis=0)
    similarity = complex(moved.a + moved.e, moved.d - moved.b) / 2
    return reports.Movement(
        model=mapping.correction.name,
        shift_px=(np.array(moved * centre) - centre).round(3).tolist(),
        rotation_deg=round(float(np.angle(similarity, deg=True)), 4),
        scale=round(abs(similarity), 6),
    )


def _distances(parts: list[Array]) -> Distances | None:
    return Distances.of(np.concatenate(parts)) if sum(map(len, parts)) else None


def _warnings(
    scenes: Sequence[reports.UsedScene | reports.SceneSummary], pairs: Sequence[reports.PairSummary]
) -> Iterator[str]:
    for scene in scenes:
        if isinstance(scene, reports.SceneSummary) and scene.status != "outside":
            yield f"{scene.name} is left out: {scene.reason}"
    for used in (scene for scene in scenes if isinstance(scene, reports.UsedScene)):
        if used.support < _LEAST_SUPPORT:
            yield f"{used.name} has tie points over only {used.support:.0%} of its area; the rest is extrapolated"
        if used.rpc and used.rpc.rms_px > GOOD_FIT_PX:
            yield f"{used.name}: {REFINED_RPC} misses the model by {used.rpc.rms_px:.2f} px rms"
    used_scenes = [scene for scene in scenes if isinstance(scene, reports.UsedScene)]
    if undated := [scene.name for scene in used_scenes if scene.acquired_from in ("file", "unknown")]:
        others = f" and {len(undated) - 1:,} more" * (len(undated) > 1)
        yield (
            f"no date was found in the metadata, name or folder of {undated[0]}{others}, "
            "so the time at which the file was written stands in"
        )
    for pair in pairs:
        names = f"{pair.first} and {pair.second}"
        if pair.status == "outvoted":
            yield f"{names} match in a way that other pairs contradict, so that match is not used"
        elif pair.status == "used" and pair.after_px and pair.after_px.median > _OPEN_SEAM_PX:
            yield f"{names} still lie a median of {pair.after_px.median:.1f} px apart"
