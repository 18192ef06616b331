"""Tries every rotation, scale and shift, by correlating two much reduced orientation fields."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import cv2
import numpy as np

from tilereg.arrays import Array
from tilereg.features.log_gabor import FilterBank, orientation_field
from tilereg.matching.alignment.pyramid import Pyramid, apply_affine, resampled, similarity

SCALE_LIMIT = 2.0
LEAST_OVERLAP = 0.3
"""As a share of the image that shows less ground."""

_BANK = FilterBank(2, 4, 3.5, 2.0)  # Few and short filters, for images of about 128 px.
_SIDE_CELLS = 64  # The side of the image that shows less ground.
_AFFORDABLE_RATIO = 1.5  # If the other is wider than this, fewer cells hold the work, side⁴ · ratio², level,
_LEAST_SIDE_CELLS = 28  # down to this many.
_PX_PER_CELL = 2  # The field is computed at this finer resolution, and then averaged.
_STEP_CELLS = 2.0  # How far one step of rotation or scale moves the middle of that image's edge.
_TREND_CELLS = 3.0  # The sigma of the local mean that is taken from the field.
_ANGLES_PER_OVERLAP = 4  # The overlap changes slowly with the angle, so this many share one.
_SAME_PLACE = 0.05  # Transforms that differ by less than this share of the side are refined to the same one.
_RIVAL_SHARE = 0.8  # A second peak is followed up if it has this share of the first one's height,
_LEAST_RIVAL = 4.5  # and this many standard deviations.


@dataclass(frozen=True)
class Candidate:
    """An affine transform that may align the images."""

    matrix: Array
    """(3, 3), from reference pixels to moving pixels."""
    scores: tuple[float, ...]
    """The similarity at each resolution tried, in standard deviations of that at other shifts."""

    @property
    def significance(self) -> float:
        """The mean score: a chance likeness seldom lasts from one resolution to the next."""
        return sum(self.scores) / len(self.scores)


def search(reference: Pyramid, moving: Pyramid, count: int, detail: float) -> list[Candidate]:
    """Return the best `count` distinct similarity transforms, the best first. The time grows as `detail`⁴."""
    candidates: list[Candidate] = []
    scale = 1 / SCALE_LIMIT
    while True:
        ratio = moving.side_px / (scale * reference.side_px)
        cells = _SIDE_CELLS * min(math.sqrt(_AFFORDABLE_RATIO / max(ratio, 1 / ratio)), 1)
        cells = detail * max(cells, _LEAST_SIDE_CELLS)
        if ratio >= 1:
            candidates += _search_rotations(reference, moving, scale, cells)
        else:
            found = _search_rotations(moving, reference, 1 / scale, cells)
            candidates += [Candidate(np.linalg.inv(one.matrix), one.scores) for one in found]
        if scale >= SCALE_LIMIT:
            return distinct(candidates, reference, moving, count)
        scale *= 1 + 2 * _STEP_CELLS / cells


def distinct(candidates: list[Candidate], reference: Pyramid, moving: Pyramid, count: int) -> list[Candidate]:
    """Keep the best `count` candidates that each put the overlap somewhere else than any better one does."""
    remaining = sorted(candidates, key=lambda candidate: -candidate.significance)
    kept: list[Candidate] = []
    while remaining and len(kept) < count:
        best, *remaining = remaining
        in_moving = apply_affine(best.matrix, reference.samples)
        inside = np.flatnonzero(moving.covers(in_moving))
        if len(inside) < 3:
            continue
        kept.append(best)
        inside = inside[:: len(inside) // 16 + 1]
        matrices = np.reshape([other.matrix for other in remaining], (-1, 3, 3))
        apart = np.linalg.norm(apply_affine(matrices, reference.samples[inside]) - in_moving[inside], axis=2)
        side_px = math.sqrt(12 * in_moving[inside].var(axis=0).mean())
        remaining = list(compress(remaining, apart.mean(axis=1) > _SAME_PLACE * side_px))
    return kept


@dataclass(frozen=True)
class _Field:
    """An image's orientation field, reduced to cells."""

    values: Array
    """(rows, columns, 2) real and imaginary parts, less their local mean; 0 outside the data."""
    weight: Array
    """The share of each cell that has data."""
    to_image: Array

    @classmethod
    def of(cls, pyramid: Pyramid, cell_px: float) -> "_Field":
        columns, rows = np.ceil((pyramid.bounds[1] - pyramid.bounds[0]) / cell_px).astype(int).tolist()
        to_image = similarity(cell_px, complex(*pyramid.bounds[0]))
        shape_px = rows * _PX_PER_CELL, columns * _PX_PER_CELL
        image, valid = pyramid.view(to_image @ similarity(1 / _PX_PER_CELL), shape_px)
        weight = cv2.erode(valid.astype(np.float32), np.ones((3, 3), np.uint8))
        field = orientation_field(image, _BANK) * weight
        # A street grid has one direction all over, which would match any other grid at any shift.
        sigma = _TREND_CELLS * _PX_PER_CELL
        parts = field[..., None].view(np.float32)
        share = weight / np.maximum(cv2.GaussianBlur(weight, (0, 0), sigma), 1e-3)
        parts -= cv2.GaussianBlur(parts, (0, 0), sigma) * share[..., None]
        smooth = cv2.GaussianBlur(parts, (0, 0), 0.4 * _PX_PER_CELL)
        reduce = partial(cv2.resize, dsize=(columns, rows), interpolation=cv2.INTER_AREA)
        return cls(reduce(smooth), reduce(weight), to_image)


class _Correlator:
    """Slides square templates over fixed planes. Surfaces are indexed by the template's centre + `margin`."""

    def __init__(self, planes: list[Array], radius: int, margin: int) -> None:
        rows, columns = planes[0].shape
        self._crop = np.s_[: rows + 2 * margin, : columns + 2 * margin]
        least = [max(side + radius + margin, side + 2 * margin, 2 * radius + 1) for side in (rows, columns)]
        shape = [4 * cv2.getOptimalDFTSize(math.ceil(side / 4)) for side in least]
        self._canvas = np.zeros(shape, np.float32)
        padded = [np.pad(plane, ((0, shape[0] - rows), (0, shape[1] - columns))) for plane in planes]
        self._spectra = [
            [cv2.dft(np.roll(plane, shift, (0, 1))) for plane in padded]
            for shift in (margin + radius, margin - radius)
        ]

    def surfaces(self, template: list[Array]) -> Iterator[Array]:
        """Yield the correlation with the template, and then with the template rotated by 180°."""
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


def _search_rotations(small: Pyramid, large: Pyramid, scale: float, cells: float) -> Iterator[Candidate]:
    """Yield each angle's best shifts from `small` to `large`, which has `scale` pixels to one of `small`."""
    cell_px = small.side_px / cells
    rotating, fixed = _Field.of(small, cell_px), _Field.of(large, cell_px * scale)
    rows, columns = np.nonzero(rotating.weight)
    if not len(rows):
        return
    # Positions are complex numbers, column + i·row, so that a product rotates them.
    cells_at = columns + 1j * rows + (0.5 + 0.5j)
    centre = cells_at.mean()
    radius, margin = math.ceil(np.abs(cells_at - centre).max()), round(cells * (0.5 - LEAST_OVERLAP))
    shape, middle = (2 * radius + 1,) * 2, (radius + 0.5) * (1 + 1j)
    fields = _Correlator(list(cv2.split(fixed.values)), radius, margin)
    masks = _Correlator([fixed.weight], radius, margin)
    from_small, least = np.linalg.inv(rotating.to_image), LEAST_OVERLAP * rotating.weight.sum()

    def rotated(values: Array, angle: float) -> Array:
        back = cmath.exp(-1j * angle)
        return resampled(values, similarity(back, centre - back * middle), shape, cv2.BORDER_CONSTANT)

    angles, step = np.linspace(0, np.pi, math.ceil(np.pi * cells / 2 / _STEP_CELLS), False, retstep=True)
    for index, angle in enumerate(angles.tolist()):
        if index % _ANGLES_PER_OVERLAP == 0:
            mean_angle = angle + step * (_ANGLES_PER_OVERLAP - 1) / 2
            overlaps = masks.surfaces([rotated(rotating.weight, mean_angle)])
            gains = [(overlap >= least) / np.sqrt(np.maximum(overlap, least)) for overlap in overlaps]
            counts = [np.count_nonzero(gain) for gain in gains]
        template = rotated(rotating.values, angle).view(np.complex64)[..., 0] * cmath.exp(2j * angle)
        surfaces = fields.surfaces([template.real, template.imag])
        for surface, gain, count, sign in zip(surfaces, gains, counts, (1, -1), strict=True):
            factor = sign * cmath.exp(1j * angle)
            for at, height in _peaks(surface * gain, int(count), math.ceil(2 * _SAME_PLACE * cells)):
                placed = similarity(factor, complex(*at) + (0.5 - margin) * (1 + 1j) - factor * centre)
                yield Candidate(fixed.to_image @ placed @ from_small, (height,))


def _peaks(surface: Array, count: int, apart: int) -> Iterator[tuple[Sequence[int], float]]:
    """Yield the highest cell and any distant rival. Heights are over the RMS of the `count` filled cells."""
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
