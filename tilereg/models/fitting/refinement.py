"""Refines the fit to the tie points with the evidence of each patch, and states the result's error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.geometry.window import Window
from tilereg.matching.matches import Status
from tilereg.matching.patch_shifts import PatchShifts
from tilereg.models.corrections.affine import AffineCorrection, ShiftCorrection
from tilereg.models.corrections.base import Correction, Offsets, corrected, is_invertible
from tilereg.models.corrections.smooth import SmoothCorrection
from tilereg.models.field.blocks import BlockFitter, fit_field
from tilereg.models.field.cells import Cells, Field, Lattice
from tilereg.models.field.uncertainty import ErrorMap, squared_error
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.mapping import Mapping

_LEAST_PATCHES = 12  # With fewer, the tie points are the better evidence.
_MARGIN_CELLS = 1
_PLAIN_TILT_PX = 1.5  # In matched pixels, at the furthest tie point.
_FARTHEST_PX = 3.0  # In matched pixels. Ground that patches put further from the tie points' model has moved.
_FARTHEST_CELLS = 1.5  # The σ of the neighbourhood in which they must agree.
_SPLINE_TOLERANCE_PX = 0.02  # In matched pixels. The stored spline is no denser than this needs.
_PEAK_TO_RMS = 5  # A simpler model may miss the field by this many tolerances in one place.
_SHARE_OF_POSTERIOR = 0.7  # It may also miss by this share of the posterior's standard deviation.
_MEDIAN_RAYLEIGH = 1.177  # The median length of a vector of two unit normal components.


@dataclass(frozen=True)
class _Observations:
    """What the geometry puts at `at` was found at `at + shift`, in (n, 2) pixels of the correction's space."""

    at: Points
    shift: Points
    precision: Array
    """(n, 2, 2), in 1/px² up to a factor."""


@dataclass(frozen=True)
class Evidence:
    """Observations on a lattice, in matched pixels, and about a `trend` that is in pixels of the grid."""

    lattice: Lattice
    cells: Cells
    used: Array
    """Which cells the field is fitted to."""
    trend: Correction
    pixel_px: int

    @classmethod
    def of(
        cls, patches: PatchShifts, initial: Mapping, fit: Fit, area: Window, patch_px: int, pixel_px: int
    ) -> "Evidence":
        """The patches were matched through `initial`. The field is wanted over `area` of the grid."""
        tie_points = _tie_points(fit)
        seen = _observations(patches, initial, fit.mapping)
        if len(seen.at) < _LEAST_PATCHES:
            seen = _Observations(
                tie_points.at, tie_points.shift, tie_points.weight[:, None, None] * np.eye(2)
            )
        reach = Window.around(np.r_[seen.at, fit.mapping.in_frame(area.lattice(17))])
        lattice = Lattice(reach.reduced(patch_px * pixel_px).padded(_MARGIN_CELLS), patch_px * pixel_px)
        # Any error of an estimated lean tilts a scene that lies on a slope.
        trend = AffineCorrection.fit(tie_points) if fit.mapping.relief else _trend(tie_points, pixel_px)
        cells = _binned(seen, lattice, fit.mapping.correction, trend, pixel_px)
        apart_px = np.linalg.norm(cells.pooled_residual(cells.expected, _FARTHEST_CELLS), axis=-1)
        near = cells.observed & (apart_px <= _FARTHEST_PX)
        return cls(lattice, cells, near if near.any() else cells.observed, trend, pixel_px)

    def fit(self, fit_blocks: BlockFitter) -> Field:
        free_kernels = 1 if isinstance(self.trend, ShiftCorrection) else 2
        return fit_field(self.cells.weighted(self.used), free_kernels, fit_blocks)


@dataclass(frozen=True)
class Refined:
    fit: Fit
    """With the final correction, its residuals, and each tie point's calibrated `sigma_px`."""
    error: ErrorMap


def refine(fit: Fit, evidence: Evidence, field: Field, kinds: Sequence[str], tolerance_px: float) -> Refined:
    """Replace the fit's correction by the simplest of `kinds` that follows the field to `tolerance_px`.

    "smooth" always does. With no `kinds` the correction stays, and its distance from the field is an error.
    """
    lattice, pixel_px = evidence.lattice, evidence.pixel_px
    centres = lattice.centres()
    shifts = evidence.trend.shift_at(centres) + pixel_px * field.shift.reshape(-1, 2)
    used = evidence.used.ravel()
    posterior_px = np.sqrt(field.variance.ravel()[used]) * pixel_px
    seen = Offsets(centres[used], shifts[used], evidence.cells.weight.ravel()[used] / pixel_px**2)
    correction = _simplest(fit.mapping.correction, seen, posterior_px, kinds, tolerance_px * pixel_px)
    if correction is None:
        correction = SmoothCorrection.through(
            shifts.reshape(field.shift.shape),
            lattice.first_centre,
            lattice.cell_px,
            _SPLINE_TOLERANCE_PX * pixel_px,
        )
    if not is_invertible(correction, _tie_points(fit).at):
        correction = fit.mapping.correction

    missed = np.sum((correction.shift_at(centres) - shifts) ** 2, axis=1).reshape(lattice.cells.shape)
    # As far as the field's own noise goes, it is the field that misses.
    missed = np.maximum(missed - pixel_px**2 * field.variance, 0)
    squared_px = pixel_px**2 * squared_error(evidence.cells, field, evidence.used) + missed
    error = ErrorMap(lattice, np.sqrt(squared_px).astype(np.float32))
    return Refined(_with_calibrated_sigma(fit.with_correction(correction), error), error)


def _tie_points(fit: Fit) -> Offsets:
    return fit.offsets[fit.matches.kept]


def _trend(tie_points: Offsets, pixel_px: int) -> Correction:
    """A shift, unless the points are plainly turned or scaled. A slighter tilt is for the patches to prove."""
    shift, affine = ShiftCorrection.fit(tie_points), AffineCorrection.fit(tie_points)
    apart_px = np.hypot(*(affine.shift_at(tie_points.at) - shift.shift_at(tie_points.at)).T)
    return affine if apart_px.max() > _PLAIN_TILT_PX * pixel_px else shift


def _observations(patches: PatchShifts, initial: Mapping, fitted: Mapping) -> _Observations:
    at = fitted.in_frame(patches.centre)
    shift = corrected(initial.correction, initial.in_frame(patches.centre + patches.displacement)) - at
    known = np.isfinite(shift).all(axis=1)
    return _Observations(at[known], shift[known], patches.precision[known])


def _binned(
    seen: _Observations, lattice: Lattice, expected: Correction, trend: Correction, pixel_px: int
) -> Cells:
    """An observation is carried to its cell's centre along the `expected` correction."""
    shape, centres = lattice.cells.shape, lattice.centres()
    places = np.ravel_multi_index(tuple(np.rint(lattice.indices(seen.at)).astype(int)), shape)
    precision = seen.precision * float(pixel_px**2)
    pull = np.einsum("nij,nj->ni", precision, (seen.shift - expected.shift_at(seen.at)) / pixel_px)

    def summed(values: Array) -> Array:
        sums = [np.bincount(places, column, len(centres)) for column in values.reshape(len(values), -1).T]
        return np.stack(sums, axis=-1).reshape(*shape, *values.shape[1:])

    at_centres = (expected.shift_at(centres) - trend.shift_at(centres)) / pixel_px
    return Cells.around(at_centres.reshape(*shape, 2), summed(precision), summed(pull))


def _simplest(
    current: Correction, field: Offsets, posterior_px: Array, kinds: Sequence[str], tolerance_px: float
) -> Correction | None:
    """None if only a smooth correction can follow the field."""
    if not kinds:
        return current
    allowed_px = np.maximum(_SHARE_OF_POSTERIOR * posterior_px, tolerance_px)
    candidates: dict[str, Callable[[Offsets], Correction]] = {
        "shift": ShiftCorrection.fit,
        "affine": AffineCorrection.fit,
    }
    if current.name == "projective":  # Unlike a spline, it holds far beyond the evidence.
        candidates[current.name] = type(current).fit  # type: ignore[attr-defined]
    for name, fitter in candidates.items():
        if name in kinds or "auto" in kinds:
            candidate = fitter(field)
            missed = np.hypot(*field.misfit(candidate).T) / allowed_px
            if np.mean(missed**2) <= 1 and missed.max() <= _PEAK_TO_RMS:
                return candidate
    return None


def _with_calibrated_sigma(fit: Fit, error: ErrorMap) -> Fit:
    """Scale each point's standard error to what the residuals show, and add the error of the field itself.

    A peak's own standard error takes the ground under a template to move as one, and its patches as unrelated.
    """
    matches = fit.matches
    own_px = np.maximum(matches.sigma_px, 1e-6)
    ratios = (np.hypot(*fit.residual.T) / own_px)[matches.kept]
    factor = max(float(np.median(ratios)) / _MEDIAN_RAYLEIGH, 1)
    sigma_px = np.sqrt((factor * own_px) ** 2 + error.at(fit.offsets.at) ** 2 / 2)
    # What the cross-check removed holds the network's miss instead.
    sigma_px = np.where(matches.status == Status.CROSS_CHECK_MISMATCH, matches.sigma_px, sigma_px)
    return replace(fit, matches=replace(matches, sigma_px=sigma_px))
