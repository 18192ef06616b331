"""Matches each level of the pyramid, coarse to fine, starting from the level before."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tilereg.digest import digest
from tilereg.errors import RegistrationRefused
from tilereg.io.results.store import Store
from tilereg.matching.matches import Matches, Status, TileMatches
from tilereg.matching.method import Method
from tilereg.matching.patch_shifts import PatchShifts
from tilereg.models.corrections.base import CannotFit, Offsets
from tilereg.models.fitting import global_stage
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.fitting.lean import LeanStep, improve_lean
from tilereg.models.mapping import Mapping
from tilereg.settings import ModelName
from tilereg.tiling.execution.runner import Checkpoint, Runner
from tilereg.tiling.matching.keypoint_tiles import keypoint_tasks
from tilereg.tiling.matching.pyramid import LEAST_RADIUS_PX, MOST_RADIUS_PX, Level
from tilereg.tiling.matching.template_tiles import template_tasks
from tilereg.workflows.pair import cross_check, verdict
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.lean_search import search_lean
from tilereg.workflows.pair.overlap import Overlap

log = logging.getLogger(__name__)

# A raw scene's coarse level keeps to a global model until that misses by this many times the usual limit.
_COARSE_SLACK = 3
# The levels between are skipped if the coarsest is this precise, in the finest level's pixels,
_PRECISE_PX = 0.75
# and if no more than this share of the finest level's points then move by over this much.
_SHARE_FURTHER, _NEAR_PX = 0.002, 2
# After 1:4, a search this wide at the finest level costs less than the level at 1:2 would.
_CHEAP_RADIUS_PX = 6
_DECISIVE_SHARE = 0.8
# The creases of a piecewise model would bend the next level's templates, and are slow to sample through.
_COARSE_KINDS: list[ModelName] = ["shift", "affine", "projective", "polynomial", "smooth"]
_MOST_LEAN_ROUNDS = 4
_SETTLED_LEAN_PX = 0.7  # A level is matched again if a better lean changes the templates by more.


@dataclass(frozen=True)
class LevelResult:
    level: Level
    start: Mapping
    """Through which the moving image was matched."""
    matches: Matches
    patches: PatchShifts
    fit: Fit | None
    """None if the level was refused."""


@dataclass(frozen=True)
class LevelMatcher:
    """Matches single levels of one pair, and adds each to `results`, whether or not it is refused."""

    job: Job
    overlap: Overlap
    runner: Runner
    results: list[LevelResult]
    checkpoints: Store | None

    def match(self, pixel_size: int, radius_px: int, start: Mapping, last: bool) -> Fit:
        """Search within `radius_px` of where `start` puts each point, remove outliers, and fit a correction."""
        level = self.overlap.pyramid.level(pixel_size, radius_px, last)
        for _ in range(_MOST_LEAN_ROUNDS):
            fit, lean_change_px = self._match_once(level, start)
            if lean_change_px <= _SETTLED_LEAN_PX * pixel_size:
                break
            start = fit.mapping
        return fit

    def search(self, pixel_size: int) -> Fit:
        """Match the first level, as widely as the settings allow, and under other leans if relief prevents it."""
        start, radius_px = self.overlap.start.mapping, self.overlap.pyramid.search_radius(pixel_size)
        try:
            fit = self.match(pixel_size, radius_px, start, last=False)
        except RegistrationRefused:
            if not (leaning := self._search_lean()):
                raise
        else:
            if not (leaning := self._search_lean()):
                return fit
        return self.match(pixel_size, radius_px, leaning, last=False)

    def _search_lean(self) -> Mapping | None:
        result, start, heights = self.results[-1], self.overlap.start.mapping, self.job.moving.heights
        if heights is None or start.by_frame:
            return None
        return search_lean(
            result.matches, result.level, start, heights, lambda *trial: self._screened(*trial)[0].points
        )

    def _screened(self, level: Level, start: Mapping) -> tuple[TileMatches, Offsets]:
        """Match the level, and mark the outliers."""
        found, finest = self._match_tiles(level, start), self.overlap.pyramid.finest
        rule = self.job.settings.outliers if level.last else "neighbours"
        with self.runner.stage("Fitting"):
            matches, offsets = self.runner.call(
                global_stage.screen, found.points, start, level.pixel_size, finest, rule
            )
        log.info(
            "1:%d, ±%d px: kept %d of %d points",
            level.pixel_size,
            level.radius_px,
            matches.kept.sum(),
            len(matches),
        )
        return replace(found, points=matches), offsets

    def _match_once(self, level: Level, start: Mapping) -> tuple[Fit, float]:
        """Return the fit, and by how much a better lean than that of `start` would change the templates."""
        found, offsets = self._screened(level, start)
        matches = found.points
        self.results.append(LevelResult(level, start, matches, found.patches, None))
        with self.runner.stage("Fitting"):
            self._check_evidence(matches, offsets, level)
            step = LeanStep(matches, offsets, start)
            if (heights := self.job.moving.heights) and not start.by_frame:
                step = self.runner.call(
                    improve_lean, step, heights, level.spacing_px * level.pixel_size, level.last
                )
            try:
                fit = self._fit(step.matches, step.offsets, step.mapping, level)
            except CannotFit as error:
                raise RegistrationRefused(
                    f"no model fits the {matches.kept.sum()} tie points: {error}"
                ) from None
        self.results[-1] = replace(self.results[-1], fit=fit)
        return fit, step.change_px

    def _match_tiles(self, level: Level, start: Mapping) -> TileMatches:
        stage = (
            "Matching at full resolution"
            if level.pixel_size == 1 and level.last
            else f"Matching at 1:{level.pixel_size}"
        )
        method = Method.of(self.job.settings)
        method = method if level.last else replace(method, cross_check=None, rough=True)
        with self.runner.stage(stage):
            plan = keypoint_tasks if method.by_keypoints and not level.last else template_tasks
            tasks = plan(self.overlap.scenes(start), level, method)
            return TileMatches.merged(self.runner.gather(stage, tasks, self._checkpoint(level, start)))

    def _checkpoint(self, level: Level, start: Mapping) -> Checkpoint | None:
        if self.checkpoints is None:
            return None
        pixels = [scene.survey.stamp for scene in self.overlap.scenes(start)]
        placement = repr((start.frame[:6], start.correction.to_dict(), start.relief and start.relief.sensor))
        return Checkpoint(
            self.checkpoints, f"{self.job.key}-{digest(pixels, repr(level), placement)}", TileMatches
        )

    def _check_evidence(self, matches: Matches, offsets: Offsets, level: Level) -> None:
        widest_px = max((result.level.radius_px - 2) * result.level.pixel_size for result in self.results)
        searched_px = min(widest_px, round(self.overlap.pyramid.max_shift))

        def check(found: Matches) -> None:
            confirmed = self._agrees_with_search(offsets[found.kept])
            verdict.check_evidence(found, level, searched_px, level.last, confirmed)

        if self.job.settings.matcher == "hosmi" and not level.last:
            verdict.check_consensus(matches, searched_px)
        elif self.job.settings.cross_check != "none" and level.last:
            cross_check.require_enough(matches, level.pixel_size, check)
        else:
            check(matches)

    def _agrees_with_search(self, kept: Offsets) -> bool:
        start = self.overlap.start
        if start.within_px is None or not len(kept):
            return False
        return bool(np.median(np.hypot(*kept.misfit(start.mapping.correction).T)) <= start.within_px)

    def _fit(self, matches: Matches, offsets: Offsets, start: Mapping, level: Level) -> Fit:
        model = self.job.settings.model if level.last else "auto"
        spacing_px = level.spacing_px * level.pixel_size
        if start.raw or (start.relief and not level.last):
            # Relief blurs a match that starts far off. A local model would hand that noise to the next level.
            scale = level.pixel_size * (1 if level.last else _COARSE_SLACK)
            return self.runner.call(
                global_stage.fit_to_sensor, matches, offsets, start, model, spacing_px, scale
            )
        kinds = [model] if level.last else _COARSE_KINDS
        return self.runner.call(global_stage.fit, matches, offsets, start, kinds, spacing_px)


def match_pyramid(matcher: LevelMatcher) -> Fit:
    """Return the finest level's fit. Raises RegistrationRefused."""
    fit = _search_quickly(matcher) or _search_widely(matcher)
    searched = matcher.results[-1].level.pixel_size
    sizes, finest = matcher.overlap.pyramid.sizes_below(searched), matcher.overlap.pyramid.finest
    if matcher.job.settings.matcher == "hosmi" and searched > finest:
        # Keypoints go down to the finest level. The last pass then matches again under their model.
        sizes.append(finest)
    elif len(sizes) > 1 and (direct := _skip_to_finest(matcher, fit)):
        return direct
    for count, size in enumerate(sizes, 1):
        follows_quarter = count > 1 and sizes[count - 2] == 2 * size == 4 * finest
        if follows_quarter and _radius_px(fit, finest) <= _CHEAP_RADIUS_PX:
            continue
        # A quick level has too few separate templates to say how far it misses.
        follows_quick = size == matcher.overlap.pyramid.coarsest > finest
        radius_px = MOST_RADIUS_PX if follows_quick else _radius_px(fit, size)
        fit = matcher.match(size, radius_px, fit.mapping, last=count == len(sizes))
    return fit


def _radius_px(fit: Fit, pixel_size: int) -> int:
    """Reach as far as the correction missed the points that it had not seen, with room for the peak."""
    return min(max(math.ceil(_held_out_p95(fit) / pixel_size) + 2, LEAST_RADIUS_PX), MOST_RADIUS_PX)


def _search_quickly(matcher: LevelMatcher) -> Fit | None:
    """Try a small scene above its coarsest level. The result counts only if nearly all points agree."""
    size, job = matcher.overlap.pyramid.quick, matcher.job
    if size is None or job.moving.heights or job.settings.matcher == "hosmi":
        return None
    with suppress(RegistrationRefused):
        fit = matcher.search(size)
        if fit.matches.kept.sum() >= _DECISIVE_SHARE * np.sum(fit.matches.status != Status.NO_DATA):
            return fit
    matcher.results.clear()
    return None


def _search_widely(matcher: LevelMatcher) -> Fit:
    """Search at the coarsest level, and at the next if the scenes have too little coarse structure."""
    size = matcher.overlap.pyramid.coarsest
    if size > matcher.overlap.pyramid.finest:
        with suppress(RegistrationRefused):
            return matcher.search(size)
        size //= 2
    return matcher.search(size)


def _skip_to_finest(matcher: LevelMatcher, coarse: Fit) -> Fit | None:
    """Skip the levels between, where the coarsest is already precise and the finest bears that out."""
    finest, levels_before = matcher.overlap.pyramid.finest, len(matcher.results)
    if _held_out_p95(coarse) > _PRECISE_PX * finest:
        return None
    with suppress(RegistrationRefused):
        fit = matcher.match(finest, LEAST_RADIUS_PX, coarse.mapping, last=True)
        moved_px = np.hypot(*(fit.matches.target - fit.matches.source).T)
        further = (moved_px > _NEAR_PX * finest) | (fit.matches.status == Status.PEAK_AT_SEARCH_LIMIT)
        if np.mean(further) <= _SHARE_FURTHER:
            return fit
    del matcher.results[levels_before:]
    return None


def _held_out_p95(fit: Fit) -> float:
    return float(np.nanpercentile(np.hypot(*fit.held_out.T), 95))
