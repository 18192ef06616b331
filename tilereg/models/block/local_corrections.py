"""Local models on top of a block adjustment, which remove its residuals without opening seams.

Each scene is first fitted to its control points. Then every tie point gets one place on the ground, between
where its two scenes put it, and both are fitted to that. Only a few scenes' points are in memory at a time.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array, Points
from tilereg.models.block.tie_points import BlockPair
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets, is_invertible
from tilereg.models.corrections.smooth import SmoothCorrection
from tilereg.models.mapping import Mapping

_ROUNDS = 8  # Where three or more scenes meet, each round closes only a part of the gap.
_CACHED_PAIRS = 64  # A neighbouring scene will soon ask for them again.
_TIE_WEIGHT = 8.0  # Beside a control point's 1: a seam shows more than a small absolute error.
_RIM_SHARE = 0.5  # Of a tie point's weight, since the rim is extrapolated.
_STIFFNESS = 0.1  # Control points are already smoothed, so the spline needs little regularisation.
# Neighbouring templates share their noise, which so looks like a smooth distortion even at held-out points.
_NOISE_MARGIN = 2.0
_NEGLIGIBLE_PX = 0.1  # A residual this much above the noise is not worth a local model.
_MAX_NOISE_PX = 0.75  # A larger residual is real, however the points scatter.
_SHARED_SIGMAS = 3.0  # A gap within so many standard errors of a pair's mean shift can be chance.


def fit_local_corrections(
    affine: Sequence[Mapping], pairs: Sequence[BlockPair], spacing_px: float
) -> list[Mapping]:
    """Return the mappings, with a smooth correction for each scene that needs one and for its neighbours.

    `spacing_px` is that of the tie points, in the pixels that were matched.
    """
    block = _LocalBlock(affine, pairs, spacing_px)
    block.refit(control_only=True)
    for _ in range(_ROUNDS):
        block.refit(control_only=False)
    return block.mappings


class _LocalBlock:
    """The scenes' current mappings, and caches of the points to which they are fitted."""

    def __init__(self, affine: Sequence[Mapping], pairs: Sequence[BlockPair], spacing_px: float) -> None:
        self._affine, self._spacing_px = affine, spacing_px
        self._pairs_of: list[list[BlockPair]] = [[] for _ in affine]
        for pair in pairs:
            for scene in pair.scenes:
                self._pairs_of[scene].append(pair)
        with_residuals = _scenes_with_residuals(pairs, affine)
        their_pairs = [pair for scene in with_residuals for pair in self._pairs_of[scene]]
        self._local_scenes = {scene for pair in their_pairs for scene in pair.scenes}
        self._points = lru_cache(_CACHED_PAIRS)(lambda pair: pair.read())
        self._control_tree = lru_cache(_CACHED_PAIRS)(self._index_control_points)
        self._tie_offsets = lru_cache(_CACHED_PAIRS)(self._offsets_to_common_ground)
        self.mappings = list(affine)

    def refit(self, control_only: bool) -> None:
        self._tie_offsets.cache_clear()
        self.mappings = [self._fit_scene(scene, control_only) for scene in range(len(self.mappings))]

    def _fit_scene(self, scene: int, control_only: bool) -> Mapping:
        pairs = [pair for pair in self._pairs_of[scene] if pair.is_control or not control_only]
        if scene not in self._local_scenes or not pairs:
            return self.mappings[scene]
        offsets = Offsets.concatenate([self._offsets(scene, pair) for pair in pairs])
        offsets = offsets[np.isfinite(offsets.shift.sum(axis=1))]
        trend = self._affine[scene].correction
        assert isinstance(trend, AffineCorrection)
        spacing_px = self._spacing_px * min(pair.pixel_px for pair in pairs)
        stiffness = _STIFFNESS * len(offsets) / max(offsets.weight.sum(), 1e-9)
        with suppress(CannotFit):
            smooth = SmoothCorrection.fit(offsets, spacing_px, stiffness, trend)
            if is_invertible(smooth, offsets.at):
                return self._affine[scene].with_correction(smooth)
        return self.mappings[scene]

    def _offsets(self, scene: int, pair: BlockPair) -> Offsets:
        if not pair.is_control:
            return self._tie_offsets(pair)[scene]
        points = self._points(pair)
        return self.mappings[scene].offsets(points.first_px, points.fitted_px, np.ones(len(points.first_px)))

    def _offsets_to_common_ground(self, pair: BlockPair) -> dict[int, Offsets]:
        """For both scenes, the offsets that bring each tie point to a weighted mean of its two positions."""
        points, first, second = self._points(pair), self.mappings[pair.first], self.mappings[pair.second]
        first_px = np.r_[points.first_px, points.rim_px[:, :2]]
        second_px = np.r_[points.second_px, points.rim_px[:, 2:]]
        by_first, by_second = first.to_grid(first_px), second.to_grid(second_px)
        first_weight, second_weight = (self._position_weight(scene, by_first, pair) for scene in pair.scenes)
        second_share = second_weight / (first_weight + second_weight)
        ground_px = by_first + (by_second - by_first) * second_share[:, None]
        rim_weight = np.full(len(points.rim_px), _RIM_SHARE)
        weight = _TIE_WEIGHT * np.r_[points.weight / points.weight.mean(), rim_weight]
        return {
            pair.first: first.offsets(ground_px, first_px, weight),
            pair.second: second.offsets(ground_px, second_px, weight),
        }

    def _position_weight(self, scene: int, ground_px: Points, pair: BlockPair) -> Array:
        """How far a scene's position counts: wholly if it stays affine, and otherwise near its control points."""
        if scene not in self._local_scenes:
            return np.full(len(ground_px), 1e6)
        distance_px, _ = self._control_tree(scene).query(np.nan_to_num(ground_px))
        return 1e-4 + 1 / (1 + (distance_px / (self._spacing_px * pair.pixel_px)) ** 4)

    def _index_control_points(self, scene: int) -> KDTree:
        control_px = [self._points(pair).first_px for pair in self._pairs_of[scene] if pair.is_control]
        return KDTree(np.concatenate([np.empty((0, 2)), *control_px]))


class _Residual(NamedTuple):
    """Of one pair, in the pixels that were matched."""

    gap_px: float
    """The RMS of how far apart the mappings leave its points."""
    scatter_px: float
    """The RMS of its points about its own model."""
    shared_px: float
    """The standard error of its mean shift. It is large where all points rest on the same few templates."""


def _scenes_with_residuals(pairs: Sequence[BlockPair], mappings: Sequence[Mapping]) -> set[int]:
    """The scenes of each pair whose points the mappings leave further apart than noise explains.

    In a small overlap all points share their noise, so it does not show as scatter. The scenes' other pairs
    tell it, and so do the points' own standard errors.
    """
    residuals, scatters_px = [_residual(pair, mappings) for pair in pairs], defaultdict(list)
    for pair, residual in zip(pairs, residuals, strict=True):
        for scene in pair.scenes:
            scatters_px[scene].append(residual.scatter_px)
    usual_px = {scene: np.median(values) for scene, values in scatters_px.items()}
    found: set[int] = set()
    for pair, residual in zip(pairs, residuals, strict=True):
        noise_px = max(residual.scatter_px, *(usual_px[scene] for scene in pair.scenes))
        limit_px = min(_NOISE_MARGIN * noise_px + _NEGLIGIBLE_PX, _MAX_NOISE_PX)
        if residual.gap_px > max(limit_px, _SHARED_SIGMAS * residual.shared_px):
            found.update(pair.scenes)
    return found


def _residual(pair: BlockPair, mappings: Sequence[Mapping]) -> _Residual:
    points, second = pair.read(), mappings[pair.second]
    scatter = second.to_grid(points.second_px) - second.to_grid(points.fitted_px)
    squares = np.mean(pair.gaps_px(points, mappings) ** 2), np.nanmean(np.sum(scatter**2, axis=1))
    gap_px, scatter_px = np.sqrt(squares) / pair.pixel_px
    return _Residual(gap_px, scatter_px, points.weight.sum() ** -0.5)
