"""Matches level after level, each through the correction that the one above has found."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tilereg.digest import digest
from tilereg.errors import RegistrationRefused
from tilereg.io.results.checkpoints import Checkpoint, Checkpoints
from tilereg.matching.matches import Matches, Status
from tilereg.matching.method import Method
from tilereg.models.corrections.base import CannotFit, Offsets
from tilereg.models.fitting import global_stage
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.mapping import Mapping
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.matching.pyramid import LEAST_RADIUS_PX, MOST_RADIUS_PX, Level
from tilereg.tiling.matching.template_tiles import template_tasks
from tilereg.tiling.matching.tile_pair import keypoint_tasks
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.overlap import Pair

log = logging.getLogger(__name__)

_COARSE_SLACK = 3
# In the finest level's pixels.
_PRECISE_PX, _NEAR_PX, _SHARE_FURTHER = 0.75, 2, 0.002


@dataclass(frozen=True)
class Pass:
    """What one level found, for the report."""

    level: Level
    matches: Matches
    fit: Fit | None


class Descent:
    """One pair's way down the pyramid. Each pass is added to `passes`, so that a refusal can report them."""

    def __init__(
        self,
        pair: Pair,
        method: Method,
        runner: Runner,
        passes: list[Pass],
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self._pair, self._method, self._runner = pair, method, runner
        self.passes, self._checkpoints = passes, checkpoints

    def run(self) -> Fit:
        pyramid = self._pair.pyramid
        size, fit = self._first_search()
        sizes = pyramid.below(size)
        if len(sizes) > 1 and (direct := self._straight_down(fit)):
            return direct
        for number, size in enumerate(sizes, 1):
            last = number == len(sizes)
            level = pyramid.level(size, _radius_below(fit, size), last)
            fit = self._match(level, fit.mapping, last)
        return fit

    def _straight_down(self, coarse: Fit) -> Fit | None:
        """Skip the levels between, where the coarsest is already precise and the finest bears that out."""
        finest = self._pair.pyramid.finest
        if _missed_px(coarse) > _PRECISE_PX * finest:
            return None
        with suppress(RegistrationRefused):
            fit = self._match(self._pair.pyramid.level(finest, LEAST_RADIUS_PX, True), coarse.mapping, True)
            moved = np.hypot(*(fit.matches.target - fit.matches.source).T)
            further = (moved > _NEAR_PX * finest) | (fit.matches.status == Status.PEAK_AT_SEARCH_LIMIT)
            if np.mean(further) <= _SHARE_FURTHER:
                return fit
        self.passes.pop()
        return None

    def _first_search(self) -> tuple[int, Fit]:
        """Search widely at the coarsest level, and at the next if the scenes have too little coarse structure."""
        pyramid, nominal = self._pair.pyramid, self._pair.moving.mapping

        def search(size: int) -> tuple[int, Fit]:
            return size, self._match(pyramid.level(size, pyramid.search_radius(size), False), nominal, False)

        try:
            return search(pyramid.coarsest)
        except RegistrationRefused:
            if pyramid.coarsest == pyramid.finest:
                raise
        return search(pyramid.coarsest // 2)

    def _match(self, level: Level, laid_by: Mapping, last: bool) -> Fit:
        pair, size = self._pair, level.pixel_size
        stage = "Matching at full resolution" if size == 1 and last else f"Matching at 1:{size}"
        with self._runner.stage(stage):
            method = self._method if last else replace(self._method, cross_check=None)
            plan = keypoint_tasks if method.by_keypoints else template_tasks
            tasks = plan((pair.reference, replace(pair.moving, mapping=laid_by)), level, method)
            matches = Matches.merged(
                self._runner.gather(stage, tasks, self._checkpoint(level, laid_by, last))
            )
        with self._runner.stage("Fitting"):
            rule = pair.pyramid.settings.outliers if last else "neighbours"
            matches, offsets = global_stage.screen(matches, laid_by, size, pair.pyramid.finest, rule)
            log.info(
                "1:%d, ±%d px: kept %d of %d points", size, level.radius_px, matches.kept.sum(), len(matches)
            )
            self.passes.append(Pass(level, matches, None))
            self._judge(matches, offsets, level, last)
            try:
                fit = self._fit(matches, offsets, laid_by, level, last)
            except CannotFit as error:
                raise RegistrationRefused(
                    f"no model fits the {matches.kept.sum()} tie points: {error}"
                ) from None
            self.passes[-1] = Pass(level, matches, fit)
        return fit

    def _judge(self, matches: Matches, offsets: Offsets, level: Level, last: bool) -> None:
        if self._method.by_keypoints:
            verdict.check_consensus(matches, self._searched_px(), last)
        else:
            confirmed = self._agrees_with_search(matches, offsets)
            verdict.check_evidence(matches, level, self._searched_px(), last, confirmed)

    def _fit(self, matches: Matches, offsets: Offsets, laid_by: Mapping, level: Level, last: bool) -> Fit:
        model = self._pair.pyramid.settings.model if last else "auto"
        spacing_px = level.spacing_px * level.pixel_size
        if laid_by.raw:
            # Relief blurs a match that starts far off. A local model would hand that noise to the next level.
            scale = level.pixel_size * (1 if last else _COARSE_SLACK)
            return global_stage.fit_to_sensor(matches, offsets, laid_by, model, spacing_px, scale)
        return global_stage.fit(matches, offsets, laid_by, [model], spacing_px)

    def _checkpoint(self, level: Level, laid_by: Mapping, last: bool) -> Checkpoint | None:
        if self._checkpoints is None:
            return None
        pixels = [side.survey.stamp for side in (self._pair.reference, self._pair.moving)]
        placement = repr((laid_by.frame[:6], laid_by.correction.to_dict()))
        return self._checkpoints.of(digest(pixels, repr(level), placement, last))

    def _agrees_with_search(self, matches: Matches, offsets: Offsets) -> bool:
        start, kept = self._pair.start, offsets[matches.kept]
        if start.within_px is None or not len(kept):
            return False
        return bool(np.median(np.hypot(*kept.misfit(start.mapping.correction).T)) <= start.within_px)

    def _searched_px(self) -> int:
        widest = max((done.level.radius_px - 2) * done.level.pixel_size for done in self.passes)
        return min(widest, round(self._pair.pyramid.max_shift))


def _radius_below(fit: Fit, pixel_size: int) -> int:
    """Reach as far as the correction missed the points that it had not seen, with room for the peak."""
    return min(max(math.ceil(_missed_px(fit) / pixel_size) + 2, LEAST_RADIUS_PX), MOST_RADIUS_PX)


def _missed_px(fit: Fit) -> float:
    return float(np.nanpercentile(np.hypot(*fit.held_out.T), 95))
