"""Decides whether a registration can be trusted, and says why not."""

import numpy as np
from scipy.spatial import KDTree

from tilereg.arrays import Array, Points
from tilereg.errors import RegistrationRefused
from tilereg.matching.matches import Matches, Status
from tilereg.models.fitting.global_stage import Fit
from tilereg.models.fitting.selection import separate_templates
from tilereg.tiling.matching.pyramid import Level
from tilereg.workflows.pair import cross_check

_LEAST_POINTS, _LEAST_COARSE_POINTS = 10, 4
_LEAST_SHARE, _LEAST_COARSE_SHARE = 0.3, 0.15
# Where cloud or water leaves a smaller share, the kept points must fill this many separate templates.
_MANY_TEMPLATES, _LEAST_SHARE_OF_MANY = 12, 0.03
# With fewer, one lucky peak can be shared by all, so some point must be this far beyond chance.
_LEAST_BEST_CONFIDENCE = 6.0
# Most keypoints have no partner, even where the images match.
_LEAST_KEYPOINT_SHARE = 0.01
_TEMPLATES_FOR_AN_ERROR = 4
_WORST_HELD_OUT_PX = 3.0
_WORST_ESTIMATED_PX = 3.0
_NOTABLE_SHARE = 0.05
_GOOD_COVERAGE = 0.7


def check_evidence(matches: Matches, level: Level, searched_px: int, last: bool, confirmed: bool) -> None:
    """Refuse unless far more points agree than chance would give. A coarse level only has to offer a start.

    `confirmed` says that the points lie where a search put the image, which has itself ruled out chance.
    """
    tried, kept = int(np.sum(matches.status != Status.NO_DATA)), int(matches.kept.sum())
    least = _LEAST_POINTS if last else _LEAST_COARSE_POINTS
    if tried < least:
        raise RegistrationRefused(
            f"the images are featureless where they overlap: {tried} points could be tried"
        )
    many = (_templates(matches, level) if last else kept) >= _MANY_TEMPLATES
    share = _LEAST_SHARE_OF_MANY if many else _LEAST_SHARE if last else _LEAST_COARSE_SHARE
    _require_agreement(kept, tried, max(least, share * tried), searched_px)
    if (
        last
        and not (many or confirmed)
        and (best := matches.confidence[matches.kept].max()) < _LEAST_BEST_CONFIDENCE
    ):
        raise RegistrationRefused(
            f"the few matches could be chance: the best has a confidence of {best:.1f}, and so small an area "
            f"needs {_LEAST_BEST_CONFIDENCE:g}"
        )


def check_consensus(matches: Matches, searched_px: int) -> None:
    """Like `check_evidence`, for keypoints, which only have to offer a start."""
    needed = max(_LEAST_COARSE_POINTS, _LEAST_KEYPOINT_SHARE * len(matches))
    _require_agreement(int(matches.kept.sum()), len(matches), needed, searched_px)


def _require_agreement(kept: int, tried: int, needed: float, searched_px: int) -> None:
    if kept < needed:
        raise RegistrationRefused(
            f"only {kept} of {tried} points found a match that others agree with. The images may show different "
            f"ground, share too little structure (water, cloud), or lie further apart than the {searched_px} px "
            "that were searched (see max_shift)"
        )


def _templates(matches: Matches, level: Level) -> float:
    kept = matches[matches.kept]
    spacing_px = level.spacing_px * level.pixel_size
    return separate_templates(kept.source, spacing_px, float(np.median(kept.template_px))) if len(kept) else 0


def check_fit(fit: Fit, pixel_size: int) -> None:
    error = fit.typical_error_px
    if error > _WORST_HELD_OUT_PX * pixel_size:
        raise RegistrationRefused(
            f"the {fit.mapping.correction.name} model misses held-out tie points by a median of {error:.1f} px, "
            f"and {_WORST_HELD_OUT_PX * pixel_size:g} is the limit"
        )


def check_error(estimated_px: Array, pixel_size: int) -> None:
    """`estimated_px` holds the expected error at even steps over the output."""
    if (error := np.median(estimated_px)) > _WORST_ESTIMATED_PX * pixel_size:
        raise RegistrationRefused(
            f"over half of the output the error would be {error:.1f} px or more, and "
            f"{_WORST_ESTIMATED_PX * pixel_size:g} is the limit. An area of interest can confine it to the "
            "ground that was matched"
        )


def support_reach_px(level: Level) -> float:
    return max(level.template_sizes_px[0], 1.5 * level.spacing_px) * level.pixel_size


def supported(matches: Matches, ground: Points, level: Level) -> Array:
    """Which of `ground` lies within a smallest template, or 1.5 spacings, of a kept point."""
    return KDTree(matches.source[matches.kept]).query(ground)[0] <= support_reach_px(level)


def coverage(matches: Matches, ground: Points, level: Level) -> float:
    """The share of `ground` that is supported."""
    return float(np.mean(supported(matches, ground, level))) if len(ground) else 0.0


def warnings(fit: Fit, estimated_px: Array, covered: float, level: Level) -> list[str]:
    """What a user should know about a result that was accepted."""
    found = cross_check.warnings(fit.matches, level.pixel_size)
    if covered < _GOOD_COVERAGE:
        found.append(
            f"tie points support only {covered:.0%} of the overlap; elsewhere the correction is a guess"
        )
    if (median := np.median(estimated_px)) > level.pixel_size:
        found.append(
            f"the median estimated error is {median:.1f} px, so the result is not good to a fraction of a pixel"
        )
    elif (share := np.mean(estimated_px > level.pixel_size)) >= _NOTABLE_SHARE:
        found.append(
            f"the estimated error is over {level.pixel_size} px on {share:.0%} of the output; the map of "
            "uncertainty shows where"
        )
    if _templates(fit.matches, level) < _TEMPLATES_FOR_AN_ERROR:
        found.append(
            "the tie points share most of their pixels, so a false match could not be told from the rest"
        )
    return found
