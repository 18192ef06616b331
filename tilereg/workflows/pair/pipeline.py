"""Matches a pair. A registration and each pair of a block both come through here."""

from dataclasses import dataclass, field, replace

from tilereg.geometry.window import Window
from tilereg.io.results.store import Store
from tilereg.matching.method import Method
from tilereg.models.fitting.global_stage import Fit
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.matching.pyramid import Level
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.coarse_to_fine import LevelMatcher, LevelResult, match_pyramid
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.overlap import Overlap, find_overlap
from tilereg.workflows.pair.refinement import Uncertainty, map_uncertainty, refine_level


@dataclass
class History:
    """How far matching has come, so that a refusal can show it."""

    overlap: Overlap | None = None
    levels: list[LevelResult] = field(default_factory=list)


@dataclass(frozen=True)
class MatchedPair:
    overlap: Overlap
    levels: list[LevelResult]
    fit: Fit
    """With the final correction. Its held-out errors are those of the model of the tie points alone."""
    footprint: Window
    """The part of the grid that the output covers."""
    uncertainty: Uncertainty

    @property
    def finest(self) -> Level:
        return self.levels[-1].level


def match_pair(
    job: Job, runner: Runner, history: History | None = None, checkpoints: Store | None = None
) -> MatchedPair:
    """Find a start and the overlap, match coarse to fine, refine, and judge the result. Raises RegistrationRefused."""
    history = history or History()
    with runner.stage("Reading"):
        if cross_check := Method.of(job.settings).cross_check:
            runner.call(cross_check.load)  # Missing weights should not wait for the last level.
        history.overlap = overlap = find_overlap(job, runner)
    fit = match_pyramid(LevelMatcher(job, overlap, runner, history.levels, checkpoints))
    last = history.levels[-1]
    verdict.check_fit(fit, last.level.pixel_size)
    refined = refine_level(last, fit, overlap.footprint(fit.mapping), job.settings, runner)
    history.levels[-1] = replace(last, fit=refined.fit)
    footprint = overlap.footprint(refined.fit.mapping)
    uncertainty = runner.call(
        map_uncertainty, refined.error, refined.fit.mapping, footprint, overlap.moving.survey
    )
    verdict.check_error(uncertainty.over_output_px, last.level.pixel_size)
    return MatchedPair(overlap, history.levels, refined.fit, footprint, uncertainty)
