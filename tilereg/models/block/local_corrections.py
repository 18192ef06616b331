"""Local models on top of a block adjustment, which take up what is left without opening seams.

Each scene first follows the reference alone. Then every tie point gets one place on the ground, between
where its two scenes put it, and both are fitted to that. Only a few scenes' points are in memory at a time.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array, Points
from tilereg.models.block.tie_points import BlockPair, offsets_to
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets, is_invertible
from tilereg.models.corrections.smooth import SmoothCorrection
from tilereg.models.mapping import Mapping

# Where three or more scenes meet, each round closes only a part of what the last one left.
_ROUNDS = 8
# So many pairs stay in memory, since a neighbour will soon ask for them again.
_KEPT = 64
# Beside a control point's weight of 1. Control is already smoothed by its pair's model, so the sheet is supple.
_TIE_WEIGHT, _RIM_SHARE, _STIFFNESS = 8.0, 0.5, 0.1
# A pair needs local models if it misses the block by more than its noise can. Neighbouring templates share
# their noise, which therefore looks like a smooth distortion, even at held-out points.
_SIGMAS, _NEGLIGIBLE_PX, _NEVER_NOISE_PX = 3.0, 0.1, 0.75


def fit_local_corrections(
    affine: Sequence[Mapping], connections: Sequence[BlockPair], spacing_px: float
) -> list[Mapping]:
    """Return the mappings, with a smooth correction for each scene that needs one and for its neighbours.

    `spacing_px` is that of the tie points, in the pixels that were matched.
    """
    bending = _Bending(affine, connections, spacing_px)
    for with_ties in (False, *[True] * _ROUNDS):
        bending.step(with_ties)
    return bending.mappings


class _Bending:
    def __init__(
        self, affine: Sequence[Mapping], connections: Sequence[BlockPair], spacing_px: float
    ) -> None:
        self._affine, self._spacing_px = affine, spacing_px
        self._own: list[list[BlockPair]] = [[] for _ in affine]
        for connection in connections:
            for scene in connection.scenes:
                self._own[scene].append(connection)
        needy = {scene for one in connections if _left_open(one, affine) for scene in one.scenes}
        self._free = {near for scene in needy for one in self._own[scene] for near in one.scenes}
        self._control, self._ties = lru_cache(_KEPT)(self._control_tree), lru_cache(_KEPT)(self._agreed_ties)
        self._points = lru_cache(_KEPT)(lambda connection: connection.read())
        self.mappings = list(affine)

    def step(self, with_ties: bool) -> None:
        self._ties.cache_clear()
        self.mappings = [self._refitted(scene, with_ties) for scene in range(len(self.mappings))]

    def _refitted(self, scene: int, with_ties: bool) -> Mapping:
        own = [one for one in self._own[scene] if with_ties or one.is_control]
        if scene not in self._free or not own:
            return self.mappings[scene]
        parts = [self._targets(scene, one) for one in own]
        offsets = Offsets(
            *map(np.concatenate, zip(*((one.at, one.shift, one.weight) for one in parts), strict=True))
        )
        offsets, trend = offsets[np.isfinite(offsets.shift.sum(axis=1))], self._affine[scene].correction
        assert isinstance(trend, AffineCorrection)
        spacing_px = self._spacing_px * min(one.pixel_px for one in own)
        with suppress(CannotFit):
            stiffness = _STIFFNESS * len(offsets) / max(offsets.weight.sum(), 1e-9)
            smooth = SmoothCorrection.fit(offsets, spacing_px, stiffness, trend)
            if is_invertible(smooth, offsets.at):
                return self._affine[scene].with_correction(smooth)
        return self.mappings[scene]

    def _targets(self, scene: int, connection: BlockPair) -> Offsets:
        mapping = self.mappings[scene]
        if connection.is_control:
            points = self._points(connection)
            return offsets_to(mapping, points.first_px, points.fitted_px, np.ones(len(points.first_px)))
        ground_px, first_px, second_px, weight = self._ties(connection)
        return offsets_to(mapping, ground_px, first_px if scene == connection.first else second_px, weight)

    def _agreed_ties(self, connection: BlockPair) -> tuple[Points, Points, Points, Array]:
        """Return the ties on the ground and in both images, and their weights."""
        points = self._points(connection)
        first_px, second_px = (
            np.r_[points.first_px, points.rim_px[:, :2]],
            np.r_[points.second_px, points.rim_px[:, 2:]],
        )
        weight = np.r_[points.weight / points.weight.mean(), np.full(len(points.rim_px), _RIM_SHARE)]
        first, second = (
            self.mappings[connection.first].to_grid(first_px),
            self.mappings[connection.second].to_grid(second_px),
        )
        says = [self._say(scene, np.nan_to_num(first), connection.pixel_px) for scene in connection.scenes]
        ground_px = first + (second - first) * (says[1] / (says[0] + says[1]))[:, None]
        return ground_px, first_px, second_px, _TIE_WEIGHT * weight

    def _say(self, scene: int, ground_px: Points, pixel_px: float) -> Array:
        """A scene gives way where the reference does not hold it, and to one that stays affine."""
        if scene not in self._free:
            return np.full(len(ground_px), 1e6)
        distances = self._control(scene).query(ground_px)[0] / (self._spacing_px * pixel_px)
        return 1e-4 + 1 / (1 + distances**4)

    def _control_tree(self, scene: int) -> KDTree:
        held = [self._points(one).first_px for one in self._own[scene] if one.is_control]
        return KDTree(np.concatenate([np.empty((0, 2)), *held]))


def _left_open(connection: BlockPair, mappings: Sequence[Mapping]) -> bool:
    points = connection.read()
    allowed_px = min(_SIGMAS * np.sqrt(np.mean(points.sigma_px**2)) + _NEGLIGIBLE_PX, _NEVER_NOISE_PX)
    return bool(np.mean(connection.gaps_px(points, mappings) ** 2) > (allowed_px * connection.pixel_px) ** 2)
