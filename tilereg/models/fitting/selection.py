"""Chooses a correction by its error on spatially held-out points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.models.corrections.affine import AffineCorrection, ShiftCorrection
from tilereg.models.corrections.base import CannotFit, Correction, Offsets, is_invertible
from tilereg.models.corrections.piecewise import PiecewiseCorrection
from tilereg.models.corrections.polynomial import PolynomialCorrection
from tilereg.models.corrections.projective import ProjectiveCorrection
from tilereg.models.corrections.smooth import SmoothCorrection
from tilereg.settings import ModelName

Fitter = Callable[[Offsets], Correction]

_PERIOD, _BUFFER_BLOCKS = 3, 0.4
# With this many held-out points an error is known well enough, and further folds only cost time.
_ENOUGH_HELD_OUT = 1000
# A more flexible candidate must beat a simpler one by this factor. Neighbouring templates overlap, so a
# local model predicts a little of their shared noise even in a held-out block.
_WORTHWHILE = 0.9
# In an image only a few templates wide, every point shares its noise with all others, and a curve would fit that.
_TEMPLATES_NEEDED = {"projective": 4, "polynomial": 6, "smooth": 6, "piecewise": 6}
_STIFFNESSES = (30, 3, 0.3, 0.03)


@dataclass(frozen=True)
class Choice:
    correction: Correction
    held_out: Points
    """Each point's misfit to a model fitted without its block; NaN for a point that was not held out."""
    scores: dict[str, float]
    """The mean held-out error of the best candidate of each kind, in pixels."""


def choose(offsets: Offsets, kinds: Sequence[ModelName], spacing_px: float, block_px: float) -> Choice:
    """Return the best of these `kinds`, or of all for "auto", by holding out squares of side `block_px`.

    Raises CannotFit, with the last reason, if there is no invertible one.
    """
    folds, reason = _folds(offsets.at, block_px), "there are no tie points"
    trials: dict[str, list[tuple[float, Fitter, Points]]] = {}
    templates = separate_templates(offsets.at, spacing_px, block_px)
    for kind, fitters in _candidates(spacing_px).items():
        supported = templates >= _TEMPLATES_NEEDED.get(kind, 0)
        wanted = [*kinds] == [kind] or (supported and (kind in kinds or "auto" in kinds))
        for fit in fitters if wanted else []:
            try:
                misfit = _held_out_misfit(offsets, fit, folds)
            except CannotFit as error:
                reason = str(error)
                break
            tried = trials.setdefault(kind, [])
            tried.append((_score(misfit, offsets.weight), fit, misfit))
            if len(tried) > 1 and tried[-1][0] > tried[-2][0]:
                break  # Yet more freedom would fit yet more noise.
    for tried in trials.values():
        tried.sort(key=lambda trial: trial[0])
    scores = {kind: tried[0][0] for kind, tried in trials.items()}
    while trials:
        lowest = min(tried[0][0] for tried in trials.values())
        kind = next(kind for kind, tried in trials.items() if _WORTHWHILE * tried[0][0] <= lowest)
        _, fit, misfit = trials[kind].pop(0)
        try:
            correction = fit(offsets)
            if is_invertible(correction, offsets.at):
                return Choice(correction, misfit, scores)
            reason = f"the {kind} model would fold the image over"
        except CannotFit as error:
            reason = str(error)
        trials = {kind: tried for kind, tried in trials.items() if tried}
    raise CannotFit(reason)


def separate_templates(points: Points, spacing_px: float, template_px: float) -> float:
    """About how many templates fit side by side on the ground that the points cover."""
    return len(points) * min(spacing_px / template_px, 1) ** 2


def _candidates(spacing_px: float) -> dict[str, list[Fitter]]:
    """From the simplest to the most flexible."""
    return {
        "shift": [ShiftCorrection.fit],
        "affine": [AffineCorrection.fit],
        "projective": [ProjectiveCorrection.fit],
        "polynomial": [partial(PolynomialCorrection.fit, degree=degree) for degree in (2, 3)],
        "smooth": [
            partial(SmoothCorrection.fit, spacing_px=spacing_px, stiffness=value) for value in _STIFFNESSES
        ],
        "piecewise": [partial(PiecewiseCorrection.fit, spacing_px=spacing_px)],
    }


@dataclass(frozen=True)
class _Fold:
    held_out: Array
    training: Array


def _folds(points: Points, block_px: float) -> list[_Fold]:
    """Hold out every third block in each direction, and train only on points well clear of those."""
    if not len(points):
        raise CannotFit("there are no tie points")
    # In a small image, wide gaps would test extrapolation, which is not what the model is for.
    block_px = min(block_px, max(np.ptp(points, axis=0).max() / (2 * _PERIOD), 1))
    blocks = (points - points.min(axis=0)) / block_px * (1 - 1e-9)
    folds, count = [], 0
    for place in sorted(np.ndindex(_PERIOD, _PERIOD), key=lambda place: (place[0] - place[1]) % _PERIOD):
        apart = np.abs((blocks - place - 0.5 + _PERIOD / 2) % _PERIOD - _PERIOD / 2).max(axis=1)
        held_out = (blocks.astype(int) % _PERIOD == place).all(axis=1)
        training = ~held_out & (apart > 0.5 + _BUFFER_BLOCKS)
        if held_out.any() and count < _ENOUGH_HELD_OUT:
            folds.append(_Fold(held_out, training if 4 * training.sum() >= len(points) else ~held_out))
            count += held_out.sum()
    return folds


def _held_out_misfit(offsets: Offsets, fit: Fitter, folds: list[_Fold]) -> Points:
    misfit = np.full((len(offsets), 2), np.nan)
    for fold in folds:
        misfit[fold.held_out] = offsets[fold.held_out].misfit(fit(offsets[fold.training]))
    return misfit


def _score(misfit: Points, weight: Array) -> float:
    held = np.isfinite(misfit[:, 0])
    return float(np.average(np.hypot(*misfit[held].T), weights=np.sqrt(weight[held])))
