"""Fits a Gaussian process to one block of cells, with the smoothness and the noise that the data suggest.

Columns and rows each have their own spectrum, since relief moves a scene in one direction.
"""

from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array
from tilereg.compiled import kernel
from tilereg.models.field.basis import Basis, basis_for
from tilereg.models.field.cells import LEAST_NOISE, Cells, Field
from tilereg.models.field.inverse import invert_in_place
from tilereg.models.field.spectrum import Periodogram, likeliest_spectrum

_MOST_ROUNDS = 6
_SETTLED = 0.04  # The rounds end when the noise changes by less than this share.
_SHARED_NOISE = 1.25  # Neighbouring patches share some noise, which their residuals do not show.
_FREE_VARIANCE_PX2 = 100.0  # Far more than a trend that was fitted before can be off.
_LEAST_VARIANCE_PX2 = 1e-4  # A search that starts from no variance at all would stay there.
_FIRST_KERNELS = 4  # The first fit takes these smoothest ones alone, to keep them out of the periodogram.
_LEAST_GAIN = 0.04  # A mode with less signal to noise than this is not solved for.
# They bound the time that one block can take. A block of detail about a trend is one of many.
_MOST_MODES, _MOST_DETAIL_MODES = 700, 480
_MEDIAN_SQUARED_NORMAL = 0.455


@dataclass(frozen=True)
class _Posterior:
    """Of one component of the displacement."""

    spectrum: Array
    chosen: Array
    """The modes that were solved for. The others keep their prior."""
    coefficients: Array
    covariance: Array
    """Of the chosen modes."""

    @property
    def freedom(self) -> float:
        """The number of parameters that the data determine."""
        return float(np.sum(1 - np.diag(self.covariance) / self.spectrum[self.chosen]))


def fit_block(cells: Cells, free_kernels: int) -> Field:
    """The prior's mean is zero. With one free kernel the data alone decide the mean, and with two a plane."""
    basis, seen = basis_for(*cells.shape), cells.observed
    fitted, noise = cells.expected.copy(), _noise_between_neighbours(cells)
    weights = cells.robust_weights(fitted)
    posteriors: dict[int, _Posterior] = {}
    for done in range(_MOST_ROUNDS):
        for axis in range(2):
            values, precision = cells.component(axis, fitted)
            precision = precision * weights / (noise * _SHARED_NOISE)
            posteriors[axis] = _refit(basis, values, precision, posteriors.get(axis), free_kernels)
            fitted[..., axis] = basis.observed(posteriors[axis].coefficients)
        weights = cells.robust_weights(fitted)
        residual_freedom = max(
            2 * seen.sum() - sum(one.freedom for one in posteriors.values()), seen.sum() / 2
        )
        before = noise
        noise = max(float(np.sum(weights * cells.squared_distances(fitted)) / residual_freedom), LEAST_NOISE)
        if done and abs(noise / before - 1) < _SETTLED:
            break
    found = posteriors.values()
    variances = [basis.variance(one.covariance, one.chosen, one.spectrum * ~one.chosen) for one in found]
    return Field(
        shift=np.stack([basis.evaluate(one.coefficients) for one in found], axis=-1),
        variance=np.maximum(variances[0] + variances[1], 0),
        noise=np.full(cells.shape, noise),
    )


def _noise_between_neighbours(cells: Cells) -> float:
    """A first estimate of the noise, from second differences, which a smooth field hardly has."""
    ratios = []
    for axis in range(2):
        values = cells.shift[..., axis]
        variance = 1 / np.where(cells.observed, cells.precision[..., axis, axis], np.nan)
        for line, spread in ((values, variance), (values.T, variance.T)):
            expected = spread[:-2] + 4 * spread[1:-1] + spread[2:]
            ratios.append((np.diff(line, 2, axis=0) ** 2 / expected)[np.isfinite(expected)])
    found = np.concatenate(ratios)
    return max(float(np.median(found)) / _MEDIAN_SQUARED_NORMAL, LEAST_NOISE) if len(found) >= 8 else 1.0


def _refit(basis: Basis, values: Array, precision: Array, last: _Posterior | None, free: int) -> _Posterior:
    """Choose the spectrum in the light of the `last` fit, and fit again. The first `free` kernels are fixed."""
    fixed = _FREE_VARIANCE_PX2 * basis.spectra[:free].sum(axis=0)
    variance = np.average(values**2, weights=precision) + _LEAST_VARIANCE_PX2
    most_modes = _MOST_MODES if free else _MOST_DETAIL_MODES
    if last is None:
        smooth = variance * basis.spectra[:_FIRST_KERNELS].mean(axis=0)
        last = _solve(basis, values, precision, fixed + smooth, most_modes)
    kernels = basis.spectra[free:].reshape(-1, fixed.size)
    spectrum = likeliest_spectrum(_periodogram(basis, values, precision, last, fixed), kernels, variance)
    return _solve(basis, values, precision, fixed + spectrum.reshape(fixed.shape), most_modes)


def _periodogram(
    basis: Basis, values: Array, precision: Array, last: _Posterior, fixed: Array
) -> Periodogram:
    """A mode φ is estimated as φᵀC⁻¹y / φᵀC⁻¹φ, with C the covariance of the values y (Tipping and Faul 2003).

    Taken as independent, these estimates give a likelihood that is cheap to maximise, and that has the true
    one's gradient at the `last` spectrum.
    """
    chosen, prior = last.chosen, last.spectrum[last.chosen]
    own, shared = _information_among(prior, last.covariance)
    information = basis.squares(precision)
    information[chosen] = own
    information = np.maximum(information, 1e-12)
    evidence = basis.project(precision * (values - basis.observed(last.coefficients)))
    # The same in theory, but this form does not mind that the weights have changed since the last fit.
    evidence[chosen] = last.coefficients[chosen] / prior

    overlap = np.full_like(evidence, basis.padded_cells * np.sum(precision**2) / np.sum(precision) ** 2)
    overlap[chosen] = np.maximum(shared / (prior * information[chosen] ** 2), 1)
    explained = overlap * (last.spectrum - fixed) * chosen
    noise = np.maximum(1 / information - explained, 1e-3 / information)
    return Periodogram(((evidence / information) ** 2).ravel(), noise.ravel(), overlap.ravel())


@kernel
def _information_among(prior: Array, covariance: Array) -> tuple[Array, Array]:
    """For the chosen modes' matrix M of φᵢᵀC⁻¹φⱼ, return its diagonal, and Σⱼ Mᵢⱼ²·priorⱼ."""
    own, shared = np.empty_like(prior), np.empty_like(prior)
    for i in range(len(prior)):
        total = 0.0
        for j in range(len(prior)):
            total += ((prior[i] if i == j else 0.0) - covariance[i, j]) ** 2 / prior[j]
        own[i], shared[i] = (prior[i] - covariance[i, i]) / prior[i] ** 2, total / prior[i] ** 2
    return own, shared


def _solve(basis: Basis, values: Array, precision: Array, spectrum: Array, most_modes: int) -> _Posterior:
    # The well observed cells count, or a mode that only a corner of the block shows would be left out.
    seen = precision[precision > 0]
    gain = spectrum * np.sum(seen**2) / np.sum(seen)
    chosen = gain >= _LEAST_GAIN
    if chosen.sum() > most_modes:
        chosen = gain >= np.sort(gain, None)[-most_modes]
    coefficients = np.zeros_like(spectrum)
    if not chosen.any():
        return _Posterior(spectrum, chosen, coefficients, np.empty((0, 0)))
    covariance = basis.gram(precision, chosen)
    # The small share keeps the matrix positive definite where the prior is nearly flat.
    np.fill_diagonal(covariance, np.diag(covariance) * (1 + 1e-9) + 1 / spectrum[chosen])
    invert_in_place(covariance)
    coefficients[chosen] = covariance @ basis.project(precision * values)[chosen]
    return _Posterior(spectrum, chosen, coefficients, covariance)
