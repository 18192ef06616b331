"""The piecewise linear correction: one affine transform for each triangle of a Delaunay triangulation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial import Delaunay, KDTree

from tilereg.arrays import Array, Points
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets

_STEEPEST = 0.4
_ANCHOR_NEIGHBOURS = 6


@dataclass(frozen=True, eq=False)
class PiecewiseCorrection:
    """An affine trend, plus linear interpolation between vertices.

    The tie points are ringed by a rectangle of anchors, which spares the hull its sliver triangles.
    Outside that rectangle the local part keeps its value at the border.
    """

    name: ClassVar[str] = "piecewise"
    trend: AffineCorrection
    vertices: Points
    local: Points
    """Each vertex's displacement, less the trend."""

    @classmethod
    def fit(cls, offsets: Offsets, spacing_px: float) -> Self:
        """Pass through every point, save those that would come close to folding a triangle over."""
        if len(offsets) < 4:
            raise CannotFit("a piecewise model needs 4 points")
        trend = AffineCorrection.fit(offsets)
        at, local = offsets.at.round(4), offsets.misfit(trend).round(4)
        while len(at) >= 4:
            anchors = _anchors(at, 2 * spacing_px)
            model = cls(trend, np.r_[at, anchors], np.r_[local, _nearby_mean(anchors, at, local).round(4)])
            steep = model._mesh.simplices[model._slopes() > _STEEPEST]
            if not len(steep):
                return model
            around = _nearby_mean(model.vertices, at, local, skip_nearest=True)
            oddness = np.where(np.arange(len(around)) < len(at), np.hypot(*(model.local - around).T), -1)
            worst = steep[np.arange(len(steep)), oddness[steep].argmax(axis=1)]
            if worst.max() >= len(at):
                break
            at, local = np.delete(at, worst, axis=0), np.delete(local, worst, axis=0)
        raise CannotFit("the tie points would fold the piecewise model over")

    @cached_property
    def _mesh(self) -> Delaunay:
        return Delaunay(self.vertices)

    def _slopes(self) -> Array:
        corners = self.local[self._mesh.simplices]
        rises = np.swapaxes(corners[:, :2] - corners[:, 2:], 1, 2)
        return np.nan_to_num(np.linalg.norm(rises @ self._mesh.transform[:, :2], axis=(1, 2)))

    def shift_at(self, points: Points) -> Points:
        held = np.clip(points, self._mesh.min_bound + 1e-6, self._mesh.max_bound - 1e-6)
        triangles = self._mesh.find_simplex(held)
        frames, corners = self._mesh.transform[triangles], self.local[self._mesh.simplices[triangles]]
        shares = np.einsum("nij,nj->ni", frames[:, :2], held - frames[:, 2])
        local = corners[:, 2] + np.einsum("ni,nij->nj", shares, corners[:, :2] - corners[:, 2:])
        return self.trend.shift_at(points) + local

    def to_dict(self) -> dict[str, Any]:
        mesh = {"vertices": self.vertices.tolist(), "local": self.local.tolist()}
        return {"type": self.name, "trend": self.trend.to_dict(), **mesh}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        vertices = np.array(stored["vertices"], float).reshape(-1, 2)
        local = np.array(stored["local"], float).reshape(vertices.shape)
        return cls(AffineCorrection.from_dict(stored["trend"]), vertices, local)


def _anchors(points: Points, step_px: float) -> Points:
    low, high = np.floor(points.min(axis=0) - step_px), np.ceil(points.max(axis=0) + step_px)
    xs, ys = (np.linspace(a, b, int((b - a) / step_px) + 1).round(2) for a, b in zip(low, high, strict=True))
    ring = [(x, y) for x in xs for y in (ys[0], ys[-1])] + [(x, y) for y in ys[1:-1] for x in (xs[0], xs[-1])]
    return np.array(ring)


def _nearby_mean(where: Points, at: Points, values: Points, skip_nearest: bool = False) -> Points:
    ranks = list(range(1 + skip_nearest, min(_ANCHOR_NEIGHBOURS + skip_nearest, len(at)) + 1))
    distances, nearest = KDTree(at).query(where, ranks)
    weights = 1 / (distances[..., None] ** 2 + 1)
    return np.sum(weights * values[nearest], axis=1) / weights.sum(axis=1)
