"""Chooses a correction by its error on spatially held-out points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.models.corrections.base import CannotFit, Correction, Fitter, Offsets, is_invertible
from tilereg.models.corrections.kinds import KINDS
from tilereg.settings import ModelName

_PERIOD = 3  # A fold holds out every third block in each direction.
_BUFFER_BLOCKS = 0.4  # Training points keep this far from held-out blocks, whose pixels they would share.
_ENOUGH_HELD_OUT = 1000  # With this many points an error is known well enough; more folds only cost time.
_COMPARED_BLOCKS, _COMPARED_POINTS = 12, 50  # Enough to compare the models on. Only the best gets every fold.
# A more flexible candidate must beat a simpler one by this factor. Neighbouring templates overlap, so a
# local model predicts a little of their shared noise even in a held-out block.
_WORTHWHILE = 0.9


@dataclass(frozen=True)
class Choice:
    correction: Correction
    held_out: Points
    """Each point's misfit to a model fitted without its block; NaN for a point that was not held out."""
    scores: dict[str, float]
    """The mean held-out error of the best candidate of each kind, in pixels."""


@dataclass(frozen=True)
class _Trial:
    kind: str
    fit: Fitter
    held_out: Points
    score: float


@dataclass(frozen=True)
class _Fold:
    held_out: Array
    training: Array
    blocks: int
    """How many blocks hold the held-out points."""


def choose(offsets: Offsets, kinds: Sequence[ModelName], spacing_px: float, block_px: float) -> Choice:
    """Return the best of these `kinds`, or of all for "auto", by holding out squares of side `block_px`.

    Raises CannotFit, with the last reason, if there is no invertible one.
    """
    folds, reason = _folds(offsets.at, block_px), "there are no tie points"
    comparing = _enough_to_compare(folds)
    templates = separate_templates(offsets.at, spacing_px, block_px)
    trials: list[_Trial] = []
    scores: dict[str, float] = {}
    for kind in KINDS:
        name = kind.correction.name
        allowed = templates >= kind.least_templates and (name in kinds or "auto" in kinds)
        if not allowed and [*kinds] != [name]:
            continue
        try:
            for fit in kind.fitters(spacing_px):
                trials.append(trial := _cross_validate(name, fit, offsets, folds[:comparing]))
                if trial.score > scores.get(name, np.inf):
                    break  # Yet more freedom would fit yet more noise.
                scores[name] = trial.score
        except CannotFit as error:
            reason = str(error)
    while trials:
        trial = _simplest_good(trials)
        try:
            correction = trial.fit(offsets)
            if is_invertible(correction, offsets.at):
                rest = _held_out_misfits(trial.fit, offsets, folds[comparing:])
                return Choice(correction, np.where(np.isnan(rest), trial.held_out, rest), scores)
            reason = f"the {trial.kind} model would fold the image over"
        except CannotFit as error:
            reason = str(error)
        trials = [other for other in trials if other is not trial]
    raise CannotFit(reason)


def _simplest_good(trials: list[_Trial]) -> _Trial:
    """The best trial of the first kind that no other kind clearly beats."""
    lowest = min(trial.score for trial in trials)
    kind = next(trial.kind for trial in trials if _WORTHWHILE * trial.score <= lowest)
    return min((trial for trial in trials if trial.kind == kind), key=lambda trial: trial.score)


def separate_templates(points: Points, spacing_px: float, template_px: float) -> float:
    """About how many templates fit side by side on the ground that the points cover."""
    return len(points) * min(spacing_px / template_px, 1) ** 2


def _folds(points: Points, block_px: float) -> list[_Fold]:
    """Hold out every third block in each direction, and train only on points well clear of those."""
    if not len(points):
        raise CannotFit("there are no tie points")
    # In a small image, wide gaps would test extrapolation, which is not what the model is for.
    block_px = min(block_px, max(np.ptp(points, axis=0).max() / (2 * _PERIOD), 1))
    blocks = (points - points.min(axis=0)) / block_px * (1 - 1e-9)
    folds, count = [], 0
    for place in sorted(np.ndindex(_PERIOD, _PERIOD), key=lambda place: (place[0] - place[1]) % _PERIOD):
        from_centre = np.abs((blocks - place - 0.5 + _PERIOD / 2) % _PERIOD - _PERIOD / 2).max(axis=1)
        held_out = (blocks.astype(int) % _PERIOD == place).all(axis=1)
        training = ~held_out & (from_centre > 0.5 + _BUFFER_BLOCKS)
        if held_out.any() and count < _ENOUGH_HELD_OUT:
            training = training if 4 * training.sum() >= len(points) else ~held_out
            folds.append(_Fold(held_out, training, len(np.unique(blocks[held_out].astype(int), axis=0))))
            count += held_out.sum()
    return folds


def _enough_to_compare(folds: list[_Fold]) -> int:
    """How many of the first folds that takes."""
    blocks, points = np.cumsum([(fold.blocks, fold.held_out.sum()) for fold in folds], axis=0).T
    return int(np.sum((blocks < _COMPARED_BLOCKS) | (points < _COMPARED_POINTS))) + 1


def _held_out_misfits(fit: Fitter, offsets: Offsets, folds: list[_Fold]) -> Points:
    misfit = np.full((len(offsets), 2), np.nan)
    for fold in folds:
        misfit[fold.held_out] = offsets[fold.held_out].misfit(fit(offsets[fold.training]))
    return misfit


def _cross_validate(kind: str, fit: Fitter, offsets: Offsets, folds: list[_Fold]) -> _Trial:
    misfit = _held_out_misfits(fit, offsets, folds)
    tested = np.isfinite(misfit[:, 0])
    score = np.average(np.hypot(*misfit[tested].T), weights=np.sqrt(offsets.weight[tested]))
    return _Trial(kind, fit, misfit, float(score))
