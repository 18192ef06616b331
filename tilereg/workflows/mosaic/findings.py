"""What a run found, as the mosaic's `report.json` holds it. Lengths are in pixels of the reference."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyproj

from tilereg.arrays import Array
from tilereg.geometry.grid import Grid, fit_affine
from tilereg.geometry.ground_grid import pixel_size_m
from tilereg.geometry.sensors.rpc_fit import RpcFit
from tilereg.settings import Settings
from tilereg.urls import redacted
from tilereg.version import __version__
from tilereg.workflows.block.inputs import Inputs, Listed, Skipped
from tilereg.workflows.block.placing import Outcome, Placed, Placing
from tilereg.workflows.mosaic.composing import Composer
from tilereg.workflows.rpc import GOOD_FIT_PX, REFINED_RPC

FORMAT, FORMAT_VERSION = "tilereg-mosaic-report", 1
NO_FAULT = "used", "outside"
_LEAST_SUPPORT, _OPEN_SEAM_PX = 0.3, 1.0
_SUPPORT_CELLS, _LEAST_CELL_PX = 10, 96


def heading(inputs: Inputs, status: str) -> dict[str, Any]:
    settings = json.loads(inputs.job.settings.model_dump_json(exclude={"reference", "scenes"}))
    settings = redacted(settings)
    size_m = pixel_size_m(inputs.lattice)
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "status": status,
        "written_by": __version__,
        "pixel_size_m": float(f"{size_m:.4g}") if np.isfinite(size_m) else None,
        "reference": [one.source for one in inputs.references],
        "settings": {
            name: settings[name] for name in sorted(settings, key=Settings.model_fields.__contains__)
        },
    }


def scene_row(one: Listed, status: str, **details: Any) -> dict[str, Any]:
    return {"name": one.name, "source": one.source, "status": status, **details}


def grid_facts(grid: Grid) -> dict[str, Any]:
    crs = pyproj.CRS(grid.crs).to_string()
    return {
        "width": grid.width,
        "height": grid.height,
        "crs": crs,
        "geotransform": list(grid.transform.to_gdal()),
    }


def findings(
    inputs: Inputs,
    placing: Placing,
    skipped: Sequence[Skipped],
    composer: Composer | None,
    rpcs: Mapping[str, RpcFit | None],
) -> dict[str, Any]:
    """Without a `composer`, there is no mosaic."""
    rows = {one.name: scene_row(one, one.status, reason=one.reason) for one in skipped}
    pairs, own = {id(one): _pair_row(one, placing) for one in placing.outcomes}, placing.outcomes_by_scene()
    for place, one in enumerate(composer.shown if composer else ()):
        name, rpc = one.opened.name, rpcs[one.opened.name]
        rows[name] = scene_row(one.opened, "used", number=place + 1, **_placement(one, own[name], placing))
        if rpc:
            rows[name]["rpc"] = {"rms_px": round(rpc.rms_px, 4), "worst_px": round(rpc.worst_px, 4)}
        if composer and composer.balance:
            rows[name] |= {
                key: values[place].tolist()
                for key, values in zip(("gain", "offset"), composer.balance, strict=True)
            }
    scenes = [rows[one.name] for one in inputs.listed]
    controls, overlaps = (
        [pairs[id(one)] for one in placing.outcomes if one.is_control == kind] for kind in (True, False)
    )
    return {
        "warnings": _warnings(scenes, controls, overlaps),
        "notes": list(
            dict.fromkeys(note for one in (*inputs.references, *placing.scenes) for note in one.scene.notes)
        ),
        "mosaic": composer and grid_facts(composer.grid),
        "pairs": {"all": len(pairs), "matched_in_this_run": placing.newly_matched},
        "scenes": scenes,
        "reference_matches": controls,
        "overlaps": overlaps,
    }


def _pair_row(outcome: Outcome, placing: Placing) -> dict[str, Any]:
    pairing, connection, facts = outcome.pairing, outcome.connection, outcome.facts
    row = {"first": pairing.first.name, "second": pairing.second.name, "status": outcome.status}
    if connection is None:
        return row | {"reason": facts["refusal"]}
    points = connection.read()
    return row | {
        "tiepoints": facts["kept"],
        "candidates": facts["candidates"],
        "held_out_px": round(facts["held_out_px"] * connection.pixel_px, 4),
        "before_px": _statistics(connection.gaps_px(points, placing.nominal)),
        "after_px": None
        if outcome.status == "unused"
        else _statistics(connection.gaps_px(points, placing.mappings)),
    }


def _placement(one: Placed, outcomes: Sequence[Outcome], placing: Placing) -> dict[str, Any]:
    gaps: dict[bool, list[Array]] = {True: [], False: []}
    held_px = []
    for outcome in outcomes:
        if outcome.status == "used" and outcome.connection:
            points = outcome.connection.read()
            gaps[outcome.is_control].append(outcome.connection.gaps_px(points, placing.mappings))
            held_px.append(points.second_px if outcome.pairing.second is one.opened else points.first_px)
    extent = one.mapping.image.extent
    held = np.concatenate(held_px)
    # A small scene's cells must not slip between its points.
    cells = np.clip(np.array(extent.shape[::-1]) // _LEAST_CELL_PX, 1, _SUPPORT_CELLS)
    support = float(np.mean(np.histogramdd(held, cells, [(0, extent.width), (0, extent.height)])[0] > 0))
    return {
        "acquired": one.opened.acquired.isoformat(timespec="seconds"),
        "placed_by": "reference" if gaps[True] else "neighbours",
        "correction": _correction(one),
        "support": round(support, 3),
        "error_px": {
            name: _statistics(np.concatenate(gaps[kind])) if gaps[kind] else None
            for name, kind in (("reference", True), ("neighbours", False))
        },
    }


def _correction(one: Placed) -> dict[str, Any]:
    """The movement on the grid, as the nearest shift of the centre, turn and change of scale."""
    mapping = one.mapping
    before = np.array([~mapping.frame * point for point in mapping.image.extent.lattice(9)])
    moved = fit_affine(before + mapping.correction.shift_at(before), before)
    similar, centre = complex(moved.a + moved.e, moved.d - moved.b) / 2, before.mean(axis=0)
    return {
        "model": mapping.correction.name,
        "shift_px": (np.array(moved * centre) - centre).round(3).tolist(),
        "rotation_deg": round(float(np.angle(similar, deg=True)), 4),
        "scale": round(abs(similar), 6),
    }


def _statistics(gaps_px: Array) -> dict[str, float] | None:
    if not len(gaps_px):
        return None
    values = *np.percentile(gaps_px, [50, 90]), np.sqrt(np.mean(gaps_px**2))
    return {
        name: round(float(value), 4) for name, value in zip(("median", "p90", "rmse"), values, strict=True)
    }


def _warnings(
    scenes: list[dict[str, Any]], controls: list[dict[str, Any]], overlaps: list[dict[str, Any]]
) -> list[str]:
    found = [f"{one['name']} is left out: {one['reason']}" for one in scenes if one["status"] not in NO_FAULT]
    for one in scenes:
        if one.get("support", 1) < _LEAST_SUPPORT:
            found.append(
                f"{one['name']} has tie points over only {one['support']:.0%} of its area; the rest is extrapolated"
            )
        if one.get("rpc", {}).get("rms_px", 0) > GOOD_FIT_PX:
            found.append(
                f"{one['name']}: {REFINED_RPC} misses the model by {one['rpc']['rms_px']:.2f} px rms"
            )
    for one in (*controls, *overlaps):
        pair = f"{one['first']} and {one['second']}"
        if one["status"] == "outvoted":
            found.append(f"{pair} match in a way that other pairs contradict, so that match is not used")
        elif one["status"] == "used" and one["after_px"] and one["after_px"]["median"] > _OPEN_SEAM_PX:
            found.append(f"{pair} still lie a median of {one['after_px']['median']:.1f} px apart")
    return found
