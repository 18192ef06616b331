"""The piecewise linear correction: one affine transform for each triangle of a Delaunay triangulation."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from scipy.spatial import Delaunay, KDTree

from tilereg.arrays import Array, Points
from tilereg.caching import cached_property
from tilereg.geometry.stored import ByType, Stored, shaped
from tilereg.models.corrections.affine import AffineCorrection
from tilereg.models.corrections.base import CannotFit, Offsets

_MAX_SLOPE = 0.4  # Of the local part in a triangle. With the trend's, it must stay invertible.
_NEIGHBOURS = 6  # As many as a Delaunay vertex has on average.


@dataclass(frozen=True, eq=False)
class PiecewiseCorrection(Stored):
    """An affine trend, plus linear interpolation between vertices.

    The tie points are ringed by a rectangle of anchors, which spares the hull its sliver triangles.
    Outside that rectangle the local part keeps its value at the border.
    """

    name = "piecewise"
    trend: ByType[AffineCorrection]
    vertices: Annotated[Points, shaped(None, 2)]
    local: Annotated[Points, shaped(None, 2)]
    """Each vertex's displacement, less the trend."""

    def __post_init__(self) -> None:
        if self.local.shape != self.vertices.shape:
            raise ValueError("each vertex needs one displacement")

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
            steep = model._mesh.simplices[model._slopes() > _MAX_SLOPE]
            if not len(steep):
                return model
            # Each steep triangle loses the tie point that differs most from its neighbours.
            expected = _nearby_mean(model.vertices, at, local, skip_nearest=True)
            deviation = np.hypot(*(model.local - expected).T)
            deviation[len(at) :] = -1
            worst = steep[np.arange(len(steep)), deviation[steep].argmax(axis=1)]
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
        clipped = np.clip(points, self._mesh.min_bound + 1e-6, self._mesh.max_bound - 1e-6)
        triangles = self._mesh.find_simplex(clipped)
        transforms, corners = self._mesh.transform[triangles], self.local[self._mesh.simplices[triangles]]
        barycentric = np.einsum("nij,nj->ni", transforms[:, :2], clipped - transforms[:, 2])
        local = corners[:, 2] + np.einsum("ni,nij->nj", barycentric, corners[:, :2] - corners[:, 2:])
        return self.trend.shift_at(points) + local


def _anchors(points: Points, step_px: float) -> Points:
    """Points about `step_px` apart, on a rectangle that far outside the given ones."""
    low, high = np.floor(points.min(axis=0) - step_px), np.ceil(points.max(axis=0) + step_px)
    xs, ys = (np.linspace(a, b, int((b - a) / step_px) + 1).round(2) for a, b in zip(low, high, strict=True))
    ring = [(x, y) for x in xs for y in (ys[0], ys[-1])] + [(x, y) for y in ys[1:-1] for x in (xs[0], xs[-1])]
    return np.array(ring)


def _nearby_mean(where: Points, at: Points, values: Points, skip_nearest: bool = False) -> Points:
    """Interpolate the `values` given `at` some points to `where`, by inverse squared distance."""
    ranks = list(range(1 + skip_nearest, min(_NEIGHBOURS + skip_nearest, len(at)) + 1))
    distances, nearest = KDTree(at).query(where, ranks)
    weights = 1 / (distances[..., None] ** 2 + 1)
    return np.sum(weights * values[nearest], axis=1) / weights.sum(axis=1)
