"""Tries every rotation, scale and shift, by correlating two much reduced orientation fields."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilereg.arrays import Array
from tilereg.features.log_gabor import FilterBank
from tilereg.features.oriented_amplitudes import orientation_field
from tilereg.matching.alignment.picture import Picture, carried, resampled, similarity

SCALE_LIMIT = 2.0
LEAST_OVERLAP = 0.3
"""As a share of the image that shows less ground."""

_BANK = FilterBank(2, 4, 3.5, 2.0)
# The side, in cells, of the image that shows less ground. It has fewer once the other is so many times
# wider that the work, which grows as side⁴ · ratio², would pass that of the ratio given here.
_SIDE_CELLS, _LEAST_SIDE_CELLS, _AFFORDABLE_RATIO = 64, 28, 1.5
_PX_PER_CELL = 2
# How far one step of rotation or scale moves the middle of that image's edge.
_STEP_CELLS = 2.0
_TREND_CELLS = 3.0
_ANGLES_PER_OVERLAP = 4
# Poses that differ by less than this share of the side lead to the same refined transform.
_SAME_POSE = 0.05
_RIVAL_SHARE, _LEAST_RIVAL = 0.8, 4.5


@dataclass(frozen=True)
class Pose:
    matrix: Array
    """(3, 3), from reference pixels to moving pixels."""
    evidence: tuple[float, ...]
    """The similarity at each resolution tried, in standard deviations of that at other shifts."""

    @property
    def significance(self) -> float:
        """The mean evidence: a chance likeness seldom lasts from one resolution to the next."""
        return sum(self.evidence) / len(self.evidence)


def search_poses(reference: Picture, moving: Picture, count: int, detail: float) -> list[Pose]:
    """Return the best `count` distinct similarity transforms, the best first. The time grows as `detail`⁴."""
    poses: list[Pose] = []
    scale = 1 / SCALE_LIMIT
    while True:
        ratio = moving.side_px / (scale * reference.side_px)
        cells = _SIDE_CELLS * min(math.sqrt(_AFFORDABLE_RATIO / max(ratio, 1 / ratio)), 1)
        cells = detail * max(cells, _LEAST_SIDE_CELLS)
        if ratio >= 1:
            poses += _turn(reference, moving, scale, cells)
        else:
            found = _turn(moving, reference, 1 / scale, cells)
            poses += [Pose(np.linalg.inv(pose.matrix), pose.evidence) for pose in found]
        if scale >= SCALE_LIMIT:
            return distinct(poses, reference, moving, count)
        scale *= 1 + 2 * _STEP_CELLS / cells


def distinct(poses: list[Pose], reference: Picture, moving: Picture, count: int) -> list[Pose]:
    """Keep the best `count` poses that each put the overlap somewhere else than any better one does."""
    waiting, kept = sorted(poses, key=lambda pose: -pose.significance), list[Pose]()
    while waiting and len(kept) < count:
        best, *waiting = waiting
        landed = carried(best.matrix, reference.probes)
        inside = np.flatnonzero(moving.covers(landed))
        if len(inside) < 3:
            continue
        kept.append(best)
        inside = inside[:: len(inside) // 16 + 1]
        others = carried(np.reshape([pose.matrix for pose in waiting], (-1, 3, 3)), reference.probes[inside])
        apart = np.linalg.norm(others - landed[inside], axis=2).mean(axis=1)
        side_px = math.sqrt(12 * landed[inside].var(axis=0).mean())
        waiting = [pose for pose, far in zip(waiting, apart > _SAME_POSE * side_px, strict=True) if far]
    return kept


@dataclass(frozen=True)
class _Field:
    values: Array
    """(rows, columns, 2) real and imaginary parts, less their local mean; 0 outside the data."""
    weight: Array
    to_picture: Array

    @classmethod
    def of(cls, picture: Picture, cell_px: float) -> "_Field":
        columns, rows = np.ceil((picture.bounds[1] - picture.bounds[0]) / cell_px).astype(int).tolist()
        to_picture = similarity(cell_px, complex(*picture.bounds[0]))
        image, valid = picture.view(
            to_picture @ similarity(1 / _PX_PER_CELL), (rows * _PX_PER_CELL, columns * _PX_PER_CELL)
        )
        weight = cv2.erode(valid.astype(np.float32), np.ones((3, 3), np.uint8))
        field = orientation_field(image, _BANK) * weight
        # A street grid has one direction all over, which would match any other grid at any shift.
        sigma = _TREND_CELLS * _PX_PER_CELL
        parts = field[..., None].view(np.float32)
        share = weight / np.maximum(cv2.GaussianBlur(weight, (0, 0), sigma), 1e-3)
        parts -= cv2.GaussianBlur(parts, (0, 0), sigma) * share[..., None]
        smooth = cv2.GaussianBlur(parts, (0, 0), 0.4 * _PX_PER_CELL)
        values, weight = (
            cv2.resize(x, (columns, rows), interpolation=cv2.INTER_AREA) for x in (smooth, weight)
        )
        return cls(values, weight, to_picture)


class _Correlator:
    """Slides square templates over fixed planes. Surfaces are indexed by the template's centre + `margin`."""

    def __init__(self, planes: list[Array], reach: int, margin: int) -> None:
        rows, columns = planes[0].shape
        self._crop = np.s_[: rows + 2 * margin, : columns + 2 * margin]
        shape = [
            _fft_side(max(side + reach + margin, side + 2 * margin, 2 * reach + 1))
            for side in (rows, columns)
        ]
        self._canvas = np.zeros(shape, np.float32)
        padded = [np.pad(plane, ((0, shape[0] - rows), (0, shape[1] - columns))) for plane in planes]
        self._spectra = [
            [cv2.dft(np.roll(plane, shift, (0, 1))) for plane in padded]
            for shift in (margin + reach, margin - reach)
        ]

    def surfaces(self, template: list[Array]) -> Iterator[Array]:
        """Yield the correlation with the template, and then with the template turned by 180°."""
        spectra, side = [], len(template[0])
        for plane in template:
            self._canvas[:side, :side] = plane
            spectra.append(cv2.dft(self._canvas, nonzeroRows=side))
        for fixed, conjugate in zip(self._spectra, (True, False), strict=True):
            total, *rest = (
                cv2.mulSpectrums(a, b, 0, conjB=conjugate) for a, b in zip(fixed, spectra, strict=True)
            )
            for product in rest:
                np.add(total, product, out=total)
            flags = cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE
            yield cv2.idft(total, flags=flags, nonzeroRows=self._crop[0].stop)[self._crop]


def _fft_side(least: int) -> int:
    return 4 * cv2.getOptimalDFTSize(math.ceil(least / 4))


def _turn(small: Picture, large: Picture, scale: float, cells: float) -> Iterator[Pose]:
    """Yield the best shifts at each angle, from `small` to `large`, which has `scale` pixels to one of `small`."""
    cell_px = small.side_px / cells
    turning, fixed = _Field.of(small, cell_px), _Field.of(large, cell_px * scale)
    rows, columns = np.nonzero(turning.weight)
    if not len(rows):
        return
    cells_at = columns + 1j * rows + (0.5 + 0.5j)
    centre = cells_at.mean()
    reach, margin = math.ceil(np.abs(cells_at - centre).max()), round(cells * (0.5 - LEAST_OVERLAP))
    shape, middle = (2 * reach + 1,) * 2, (reach + 0.5) * (1 + 1j)
    fields = _Correlator(list(cv2.split(fixed.values)), reach, margin)
    masks = _Correlator([fixed.weight], reach, margin)
    from_small, least = np.linalg.inv(turning.to_picture), LEAST_OVERLAP * turning.weight.sum()

    def turned(values: Array, angle: float) -> Array:
        back = cmath.exp(-1j * angle)
        return resampled(values, similarity(back, centre - back * middle), shape, cv2.BORDER_CONSTANT)

    angles, step = np.linspace(0, np.pi, math.ceil(np.pi * cells / 2 / _STEP_CELLS), False, retstep=True)
    for index, angle in enumerate(angles.tolist()):
        if index % _ANGLES_PER_OVERLAP == 0:
            overlaps = masks.surfaces([turned(turning.weight, angle + step * (_ANGLES_PER_OVERLAP - 1) / 2)])
            gains = [(overlap >= least) / np.sqrt(np.maximum(overlap, least)) for overlap in overlaps]
            counts = [np.count_nonzero(gain) for gain in gains]
        template = turned(turning.values, angle).view(np.complex64)[..., 0] * cmath.exp(2j * angle)
        surfaces = fields.surfaces([template.real, template.imag])
        for surface, gain, count, sign in zip(surfaces, gains, counts, (1, -1), strict=True):
            factor = sign * cmath.exp(1j * angle)
            for at, height in _peaks(surface * gain, int(count), math.ceil(2 * _SAME_POSE * cells)):
                placed = similarity(factor, complex(*at) + (0.5 - margin) * (1 + 1j) - factor * centre)
                yield Pose(fixed.to_picture @ placed @ from_small, (height,))


def _peaks(surface: Array, count: int, apart: int) -> Iterator[tuple[Sequence[int], float]]:
    """Yield the highest cell, in the RMS of the `count` that have a value, and any rival far from it."""
    noise = cv2.norm(surface) / math.sqrt(max(count, 1))
    if not noise:
        return
    _, peak, _, at = cv2.minMaxLoc(surface)
    yield at, peak / noise
    # A repeating pattern fits as well at other shifts, and only a rival that is followed up can show it.
    cv2.circle(surface, at, apart, (0,), cv2.FILLED)
    _, second, _, at = cv2.minMaxLoc(surface)
    if second >= _RIVAL_SHARE * peak and second >= _LEAST_RIVAL * noise:
        yield at, second / noise
