"""Matches a pair. A registration and each pair of a block both come through here."""

from dataclasses import dataclass, field

from tilereg.io.results.store import Store
from tilereg.matching.method import Method
from tilereg.models.fitting.global_stage import Fit
from tilereg.tiling.execution.runner import Runner
from tilereg.tiling.matching.pyramid import Level
from tilereg.workflows.pair import verdict
from tilereg.workflows.pair.coarse_to_fine import LevelMatcher, LevelResult, match_pyramid
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.overlap import Overlap, find_overlap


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

    @property
    def finest(self) -> Level:
        return self.levels[-1].level


def match_pair(
    job: Job, runner: Runner, history: History | None = None, checkpoints: Store | None = None
) -> MatchedPair:
    """Find a start and the overlap, match coarse to fine, and judge the result. Raises RegistrationRefused."""
    history = history or History()
    with runner.stage("Reading"):
        if cross_check := Method.of(job.settings).cross_check:
            runner.call(cross_check.load)  # Missing weights should not wait for the last level.
        history.overlap = overlap = find_overlap(job, runner)
    fit = match_pyramid(LevelMatcher(job, overlap, runner, history.levels, checkpoints))
    matched = MatchedPair(overlap, history.levels, fit)
    verdict.check_fit(fit, matched.finest.pixel_size)
    return matched
