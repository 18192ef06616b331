"""Coarse alignment of two images of which nothing is known: a wide search, then ever closer looks."""

import logging
from dataclasses import dataclass

import numpy as np

from tilereg.arrays import Array, Image
from tilereg.errors import RegistrationRefused
from tilereg.features.gaps import clear_of_gaps
from tilereg.matching.alignment.picture import Picture
from tilereg.matching.alignment.pose_refinement import refine
from tilereg.matching.alignment.pose_search import LEAST_OVERLAP, SCALE_LIMIT, Pose, distinct, search_poses

log = logging.getLogger(__name__)

_CANDIDATES = 40
# Each look's side in pixels, and how many candidates outlast it.
_LOOKS = ((128, 8), (224, 4), (384, 4))
# The best of the many candidates for unrelated images scores about 5.5.
_LEAST_SIGNIFICANCE = 6.6
# A second candidate that is significant, and has this share of the best one's score, is as credible.
_RIVAL_SHARE = 0.85
_LEAST_SIDE_PX = 64
# To stay quick, the first search sees little of an image that is much smaller than the other.
_UNEQUAL_SIDES, _MORE_DETAIL = 2.2, 1.6


@dataclass(frozen=True)
class Alignment:
    matrix: Array
    """(2, 3) affine transform from reference pixels to moving pixels."""
    significance: float
    """The images' similarity under it, in standard deviations of their similarity when misplaced."""


def align(reference: Image, moving: Image) -> Alignment:
    """Find the affine transform between two toned images, at any rotation and a scale from 0.5 to 2.

    Raises `RegistrationRefused` unless one transform stands out from chance and from every other.
    """
    pictures = _picture(reference, "reference"), _picture(moving, "moving image")
    best, *others = _candidates(*pictures, detail=1)
    smaller_px, larger_px = sorted(picture.side_px for picture in pictures)
    if best.significance < _LEAST_SIGNIFICANCE and larger_px > _UNEQUAL_SIDES * smaller_px:
        log.info("Coarse alignment: nothing stands out, so searching again in more detail")
        best, *others = _candidates(*pictures, detail=_MORE_DETAIL)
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


def _picture(image: Image, name: str) -> Picture:
    if np.count_nonzero(clear_of_gaps(image, 1)) < _LEAST_SIDE_PX**2:
        raise RegistrationRefused(
            f"the {name} has too little data to align: under {_LEAST_SIDE_PX} × {_LEAST_SIDE_PX} px"
        )
    if np.nanmin(image) == np.nanmax(image):
        raise RegistrationRefused(f"the {name} is featureless: it has one value")
    return Picture(image)


def _candidates(reference: Picture, moving: Picture, detail: float) -> list[Pose]:
    poses = search_poses(reference, moving, _CANDIDATES, detail)
    for side_px, count in _LOOKS:
        poses = distinct(
            [refine(pose, reference, moving, side_px) for pose in poses], reference, moving, count
        )
    if not poses:
        raise RegistrationRefused("the images' data are too narrow or scattered to lay one over the other")
    return poses
