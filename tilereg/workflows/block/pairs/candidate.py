"""Matches one pair of a block, and stores what was found. That depends on no other scene."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Points
from tilereg.caching import cached_property
from tilereg.digest import digest
from tilereg.errors import RegistrationRefused
from tilereg.geometry.base import Geometry, Link
from tilereg.io.results.store import Store
from tilereg.models.block.tie_points import TiePoints
from tilereg.tiling.execution.runner import Runner, as_one_task_if_small
from tilereg.tiling.matching.pyramid import Level
from tilereg.urls import redacted
from tilereg.workflows.block.footprints import image_pixel_px
from tilereg.workflows.block.inputs import OpenScene
from tilereg.workflows.pair.job import Job
from tilereg.workflows.pair.pipeline import MatchedPair, match_pair

# The rim's lattice has this step, and reaches this far beyond the points, in smallest templates.
_RIM_STEP, _RIM_REACH = 0.3, 0.6
_GOOD_SHARE = 0.5  # Of the candidates. A pair is accepted with far fewer.
_MANY_TEMPLATES = 12  # A false peak is shared by a few neighbouring templates at most.


@dataclass(frozen=True)
class MatchSummary:
    refusal: str | None = None
    candidates: int = 0
    kept: int = 0
    held_out_px: float = 0
    """The median, in the pixels that were matched."""
    templates: float = 0
    """How many separate templates the kept points amount to."""
    enlargement: float = 1
    notes: Sequence[str] = ()
    """These two are those of the pair's `Overlap`."""

    @property
    def is_well_supported(self) -> bool:
        """Whether it rests on most of the overlap, or on far more ground than chance could give."""
        return not self.refusal and (
            self.kept >= _GOOD_SHARE * self.candidates or self.templates >= _MANY_TEMPLATES
        )


@dataclass(frozen=True)
class CandidatePair:
    """Two scenes that overlap, to be matched on the first one's grid."""

    first: OpenScene
    second: OpenScene
    is_control: bool
    """Whether the first is a reference."""
    attempts: tuple[Job, ...]
    """The first that is not refused counts."""
    store: Store
    _summaries: list[MatchSummary] = field(default_factory=list, compare=False)
    """What has been read from the store."""

    @cached_property
    def key(self) -> str:
        """Changes with the scenes' content, and with the settings that can change a match."""
        return digest(self.first.stamp, self.second.stamp, [_search_key(job) for job in self.attempts])

    def stored(self) -> MatchSummary | None:
        """None if the pair is still to be matched."""
        if not self._summaries and (found := self.store.get(self.key, MatchSummary)):
            self._summaries.append(found)
        return self._summaries[-1] if self._summaries else None

    def summary(self) -> MatchSummary:
        return self.stored() or self.match()

    def tie_points(self) -> TiePoints:
        """Of a pair that was not refused. A damaged record is matched again."""
        while (points := self.store.get(self.key, TiePoints)) is None:
            if refusal := self.match().refusal:
                raise RegistrationRefused(refusal)
        return points

    def match(self) -> MatchSummary:
        scenes = self.first.scene, self.second.scene
        summary, points = as_one_task_if_small(scenes, _match_first_attempt, self.attempts)
        self.store.put(self.key, summary, *([points] if points else []))
        return summary


def _match_first_attempt(attempts: tuple[Job, ...]) -> tuple[MatchSummary, TiePoints | None]:
    """What the first attempt that is not refused finds, or else the last refusal."""
    for job in attempts:
        try:
            matched = match_pair(job, Runner())
        except RegistrationRefused as refusal:
            summary = MatchSummary(str(refusal))
            continue
        matches, held_out_px = matched.fit.matches, matched.fit.typical_error_px / matched.finest.pixel_size
        points = _tie_points(matched, job.reference.geometry)
        templates = float(points.own_share.sum())
        kept, overlap = int(matches.kept.sum()), matched.overlap
        summary = MatchSummary(
            None, len(matches), kept, held_out_px, templates, overlap.enlargement, overlap.notes
        )
        return summary, points
    return summary, None


def _search_key(job: Job) -> tuple[str, str, bool]:
    """Where an attempt starts, and its settings. Those that only act through others, or not at all, are left out."""
    settings, idle = (
        job.settings,
        {"preset", "tile_size", "polarisation", "reference_nodata", "moving_nodata"},
    )
    if settings.cross_check == "none":
        idle |= {name for name in type(settings).model_fields if name.startswith("cross_check")}
    if not settings.despeckle and settings.matcher != "gradient":
        idle.add("radar")
    chosen = redacted(settings.model_dump(exclude=idle, exclude_defaults=True))
    # Unless it is given, the spacing shrinks to suit a small image.
    return job.reference.fingerprint, repr(chosen), "point_spacing" in settings.model_fields_set


def matched_pixel_px(first: OpenScene, second: OpenScene) -> float:
    """The size of the pixels in which a pair is matched, on the reference's lattice, if neither was enlarged."""
    own = image_pixel_px(first.nominal)
    return own * max(round(image_pixel_px(second.nominal) / own), 1)


def _tie_points(matched: MatchedPair, first: Geometry) -> TiePoints:
    fit, level = matched.fit, matched.finest
    kept, to_first = fit.matches[fit.matches.kept], Link(fit.mapping.grid, first)
    rim = _rim(kept.source, level)
    return TiePoints(
        first_px=to_first(kept.source),
        second_px=fit.image_px[fit.matches.kept],
        fitted_px=fit.mapping.to_image(kept.source),
        sigma_px=kept.sigma_px / level.pixel_size,
        own_share=np.minimum(level.spacing_px * level.pixel_size / kept.template_px, 1) ** 2,
        rim_px=np.c_[to_first(rim), fit.mapping.to_image(rim)],
    )


def _rim(points: Points, level: Level) -> Points:
    """A lattice over the ground that the smallest templates reach beyond the points."""
    step_px, reach_px = np.array([_RIM_STEP, _RIM_REACH]) * level.template_sizes_px[0] * level.pixel_size
    near = np.stack(np.meshgrid(*[np.arange(-2, 3)] * 2), axis=-1).reshape(-1, 2)
    cells = (np.rint(points / step_px)[:, None] + near).reshape(-1, 2)
    lattice = np.unique(cells, axis=0) * step_px
    apart_px = KDTree(points).query(lattice)[0]
    among_points = apart_px <= max(level.spacing_px * level.pixel_size, step_px) / 2
    return lattice[~among_points & (apart_px <= reach_px)]
