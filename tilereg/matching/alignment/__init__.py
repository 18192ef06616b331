"""Coarse alignment of two images of which nothing is known: a wide search, then refinement in stages."""

import logging
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array, Image
from tilereg.errors import RegistrationRefused
from tilereg.features.gaps import clear_of_gaps
from tilereg.matching.alignment.pyramid import Pyramid
from tilereg.matching.alignment.refinement import refine
from tilereg.matching.alignment.search import LEAST_OVERLAP, SCALE_LIMIT, Candidate, distinct, search

log = logging.getLogger(__name__)

_CANDIDATES = 40  # How many of the search's best are refined.
# Each refinement's side in pixels, and how many candidates are kept after it.
_STAGES = ((128, 8), (224, 4), (384, 4))
_LEAST_SIGNIFICANCE = 6.6  # The best of the many candidates for unrelated images scores about 5.5.
_RIVAL_SHARE = 0.85  # A significant second candidate with this share of the best one's score is as credible.
_LEAST_SIDE_PX = 64  # An image with less data than this square is refused.
_UNEQUAL_SIDES = 2.2  # To stay quick, the first search sees little of an image this many times smaller,
_MORE_DETAIL = 1.6  # so if that fails, a second one takes this many times the cells a side.


@dataclass(frozen=True)
class Alignment:
    matrix: Array
    """(2, 3) affine transform from reference pixels to moving pixels."""
    significance: float
    """The images' similarity under it, in standard deviations of their similarity when misplaced."""


def align(reference: Image, moving: Image) -> Alignment:
    """Find the affine transform between two normalised images, at any rotation and a scale from 0.5 to 2.

    Raises `RegistrationRefused` unless one transform stands out from chance and from every other.
    """
    pyramids = _checked_pyramid(reference, "reference"), _checked_pyramid(moving, "moving image")
    best, *others = _best_candidates(*pyramids, detail=1)
    smaller_px, larger_px = sorted(pyramid.side_px for pyramid in pyramids)
    if best.significance < _LEAST_SIGNIFICANCE and larger_px > _UNEQUAL_SIDES * smaller_px:
        log.info("Coarse alignment: nothing stands out, so searching again in more detail")
        best, *others = _best_candidates(*pyramids, detail=_MORE_DETAIL)
    rival = others[0].significance if others else 0
    log.info("Coarse alignment: significance %.1f, and %.1f for the next best", best.significance, rival)
    if best.significance < _LEAST_SIGNIFICANCE:
        raise RegistrationRefused(
            f"no rotation, scale and shift makes the images agree better than chance (significance "
            f"{best.significance:.1f}, and {_LEAST_SIGNIFICANCE} is needed). They may show different ground, "
            f"share under {LEAST_OVERLAP:.0%} of it, be mirrored, or differ in scale by more than "
            f"{SCALE_LIMIT:g} times"
        )
    if rival >= max(_LEAST_SIGNIFICANCE, _RIVAL_SHARE * best.significance):
        raise RegistrationRefused(
            f"the images agree about equally well in two placements (significance {best.significance:.1f} "
            f"and {rival:.1f}), as a repeating or symmetric pattern does"
        )
    return Alignment(best.matrix[:2], best.significance)


def _checked_pyramid(image: Image, name: str) -> Pyramid:
    if np.count_nonzero(clear_of_gaps(image, 1)) < _LEAST_SIDE_PX**2:
        raise RegistrationRefused(
            f"the {name} has too little data to align: under {_LEAST_SIDE_PX} × {_LEAST_SIDE_PX} px"
        )
    if np.nanmin(image) == np.nanmax(image):
        raise RegistrationRefused(f"the {name} is featureless: it has one value")
    return Pyramid(image)


def _best_candidates(reference: Pyramid, moving: Pyramid, detail: float) -> list[Candidate]:
    candidates = search(reference, moving, _CANDIDATES, detail)
    for side_px, count in _STAGES:
        refined = [refine(candidate, reference, moving, side_px) for candidate in candidates]
        candidates = distinct(refined, reference, moving, count)
    if not candidates:
        raise RegistrationRefused("the images' data are too narrow or scattered to lay one over the other")
    return candidates
