"""Says what came of a DEM that was given for a map-projected scene."""

from dataclasses import replace

import numpy as np
import pyproj

from tilereg.geometry.base import WGS84, reproject
from tilereg.geometry.terrain import Terrain
from tilereg.io.results import reports
from tilereg.models.fitting.lean import heights_at, reference_leans
from tilereg.models.mapping import Mapping
from tilereg.workflows.pair.pipeline import MatchedPair

_NOTABLE_SHARE = 0.005  # Less of the overlap than this may lie on the DEM's very edge.


def relief_summary(matched: MatchedPair) -> reports.Relief | None:
    """The lean in the middle of the tie points, and how far it moves them. None where no lean was found."""
    mapping, points = matched.fit.mapping, matched.fit.matches.source[matched.fit.matches.kept]
    if not mapping.relief:
        return None
    flat, sensor = _without_relief(mapping), mapping.relief.sensor
    middle = reproject(mapping.grid.to_ground(points.mean(axis=0, keepdims=True)), mapping.grid.crs, WGS84)
    shown_px = np.concatenate([sensor.to_pixel(middle, height_m) for height_m in (0.0, 1.0)])
    low, high = reproject(mapping.image.to_ground(shown_px), mapping.image.crs, WGS84)
    azimuth_deg, _, lean = pyproj.Geod(ellps="WGS84").inv(*low, *high)
    moved_px = np.hypot(*(mapping.in_frame(points) - flat.in_frame(points)).T)
    return reports.Relief(
        lean=round(lean, 3), azimuth_deg=round(azimuth_deg % 360, 1), largest_px=round(moved_px.max(), 1)
    )


def relief_notes(matched: MatchedPair) -> list[str]:
    scene = matched.overlap.moving.scene
    if found := relief_summary(matched):
        return [
            f"{scene.name} was never terrain-corrected. By the matches, each metre of height moves its ground "
            f"{found.lean:.2f} m towards azimuth {found.azimuth_deg:.0f}°, by up to {found.largest_px:.0f} px. "
            "That is corrected with the DEM."
        ]
    if scene.heights and not matched.fit.mapping.by_frame:
        return [
            f"No displacement by height was found in {scene.name}: it is terrain-corrected already, or its "
            "ground is too level to tell."
        ]
    return []


def relief_warnings(matched: MatchedPair) -> list[str]:
    scene, mapping = matched.overlap.moving.scene, matched.fit.mapping
    if scene.heights is None:
        return []
    if mapping.by_frame:
        return [f"{scene.name} was not placed by its own georeferencing, so the setting dem is not used"]
    found = []
    if mapping.relief and reference_leans(matched.fit, scene.heights):
        found.append(
            "it seems to be the reference that was never terrain-corrected, so the DEM does not fit it and the "
            "error is larger than estimated. Give the images the other way round"
        )
    if mapping.relief and (share := _share_without_height(matched, scene.heights)) >= _NOTABLE_SHARE:
        found.append(f"the DEM has no height for {share:.0%} of the overlap, so the output has no data there")
    return found


def _share_without_height(matched: MatchedPair, terrain: Terrain) -> float:
    flat = _without_relief(matched.fit.mapping)
    return float(np.mean(np.isnan(heights_at(flat, terrain, matched.overlap.common_ground(flat)))))


def _without_relief(mapping: Mapping) -> Mapping:
    return replace(mapping, relief=None)
