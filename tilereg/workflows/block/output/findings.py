"""Turns an adjusted block into the shared part of a report. Lengths are in pixels of the reference."""

import json
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pyproj

from tilereg.errors import some_of
from tilereg.geometry.grid import Grid, apply_affine, fit_affine
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.io.results import mosaic_reports as reports
from tilereg.settings import Settings
from tilereg.version import __version__
from tilereg.workflows.block.adjustment import AdjustedBlock, AdjustedPair, PlacedScene
from tilereg.workflows.block.footprints import local_lattice
from tilereg.workflows.block.inputs import BlockInputs, OpenScene, SkippedScene
from tilereg.workflows.block.output.gaps import BlockGaps
from tilereg.workflows.register.findings import rounded_pixel_size_m
from tilereg.workflows.rpc import GOOD_FIT_PX, REFINED_RPC, rpc_error

_LEAST_SUPPORT = 0.3
_OPEN_SEAM_PX = 1.0
# Support is counted in so many cells a side. A small scene has fewer, or they would slip between its points.
_SUPPORT_CELLS, _LEAST_CELL_PX = 10, 96


def heading(inputs: BlockInputs, status: Literal["mosaicked", "refused", "planned"]) -> reports.BlockHeading:
    settings = json.loads(inputs.settings.model_dump_json(exclude={"reference", "scenes"}))
    own_first = sorted(settings, key=lambda name: name in Settings.model_fields)
    return reports.BlockHeading(
        status=status,
        written_by=__version__,
        pixel_size_m=rounded_pixel_size_m(
            local_lattice(inputs.lattice, [one.outline for one in inputs.scenes])
        ),
        reference=[one.source for one in inputs.references],
        empty_sources=inputs.empty_sources,
        settings={name: settings[name] for name in own_first},
    )


def grid_summary(grid: Grid) -> reports.GridSummary:
    crs, geotransform = pyproj.CRS(grid.crs).to_string(), list(grid.transform.to_gdal())
    return reports.GridSummary(width=grid.width, height=grid.height, crs=crs, geotransform=geotransform)


def skipped_summary(one: SkippedScene) -> reports.SceneSummary:
    return reports.SceneSummary(name=one.name, source=one.source, status=one.status, reason=one.reason)


def block_report(
    inputs: BlockInputs,
    block: AdjustedBlock,
    skipped: Sequence[SkippedScene],
    shown: Sequence[PlacedScene],
    rpcs: dict[str, RpcFit | None],
) -> reports.BlockReport:
    """The scenes that are `shown` are numbered in that order. Without any, the report is that of a refusal."""
    rows: dict[str, reports.UsedScene | reports.SceneSummary] = {
        one.name: skipped_summary(one) for one in skipped
    }
    gaps = BlockGaps(block)
    for number, one in enumerate(shown, 1):
        rows[one.opened.name] = _used_scene(one, number, block, gaps, rpcs.get(one.opened.name))
    scenes, pairs = [rows[one.name] for one in inputs.listed], [gaps.of_pair(pair) for pair in block.pairs]
    controls = sum(pair.candidate.is_control for pair in block.pairs)
    removals = [f"{name} is no longer found, and is removed" for name in inputs.removed if shown]
    of_files = [warning for one in (*inputs.references, *block.scenes) for warning in one.scene.warnings]
    notes = [note for one in (*inputs.references, *block.scenes) for note in one.scene.notes]
    notes += [note for pair in block.pairs for note in pair.summary.notes]
    why_refused = f"all scenes are left out ({len(scenes):,} found)" if scenes else "no scene was found"
    return reports.BlockReport(
        **dict(heading(inputs, "mosaicked" if shown else "refused")),
        reason=None if shown else why_refused,
        warnings=[*_warnings(scenes, pairs), *removals, *of_files, *inputs.unused],
        notes=list(dict.fromkeys(notes)),
        pairs=reports.PairCounts(all=len(pairs), matched_in_this_run=len(block.newly_matched)),
        scenes=scenes,
        reference_matches=pairs[:controls],
        overlaps=pairs[controls:],
        seconds={},
    )


def support_of(opened: OpenScene, pairs: Sequence[AdjustedPair]) -> float:
    """The share of a scene's area that has tie points of those of its `pairs` that are used."""
    own_px = [np.empty((0, 2))]
    for pair in pairs:
        if pair.status == "used" and pair.ties:
            points = pair.ties.read()
            own_px.append(points.second_px if pair.candidate.second is opened else points.first_px)
    extent = opened.scene.geometry.extent
    cells = np.clip(np.array([extent.width, extent.height]) // _LEAST_CELL_PX, 1, _SUPPORT_CELLS)
    counts = np.histogramdd(np.concatenate(own_px), cells, [(0, extent.width), (0, extent.height)])[0]
    return float(np.mean(counts > 0))


def _used_scene(
    placed: PlacedScene, number: int, block: AdjustedBlock, gaps: BlockGaps, rpc: RpcFit | None
) -> reports.UsedScene:
    opened, pairs = placed.opened, block.pairs_by_scene[placed.opened.name]
    has_control = any(pair.status == "used" and pair.candidate.is_control for pair in pairs)
    return reports.UsedScene(
        name=opened.name,
        source=opened.source,
        status="used",
        number=number,
        acquired=opened.acquired.isoformat(timespec="seconds"),
        acquired_from=opened.acquired_from,
        placed_by="reference" if has_control else "neighbours",
        correction=_movement(placed),
        support=round(support_of(opened, pairs), 3),
        error_px=gaps.of_scene(opened),
        rpc=rpc_error(rpc),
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
    for sources, stand_in in (
        (("tiff_tag", "file"), "the time at which the file was written"),
        (("unknown",), "1 January 1970"),
    ):
        if undated := [scene.name for scene in used_scenes if scene.acquired_from in sources]:
            yield (
                f"no date was found in the metadata, name or folder of {some_of(undated)}, "
                f"so {stand_in} stands in"
            )
    for pair in pairs:
        names = f"{pair.first} and {pair.second}"
        if pair.status == "outvoted":
            yield f"{names} match in a way that other pairs contradict, so that match is not used"
        elif pair.status == "used" and pair.after_px and pair.after_px.median > _OPEN_SEAM_PX:
            yield f"{names} still lie a median of {pair.after_px.median:.1f} px apart"
