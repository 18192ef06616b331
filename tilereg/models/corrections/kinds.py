"""The table of corrections, from which one is chosen for the tie points, or read from a model file."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tilereg.geometry.stored import Stored
from tilereg.models.corrections.affine import AffineCorrection, ShiftCorrection
from tilereg.models.corrections.base import Fitter
from tilereg.models.corrections.piecewise import PiecewiseCorrection
from tilereg.models.corrections.polynomial import PolynomialCorrection
from tilereg.models.corrections.projective import ProjectiveCorrection
from tilereg.models.corrections.smooth import SmoothCorrection


@dataclass(frozen=True)
class Kind:
    correction: type[Stored]
    least_templates: int
    """With fewer separate templates, all points share their noise, and this kind would fit that."""
    fitters: Callable[[float], list[Fitter]]
    """Given the tie points' spacing in pixels, the variants to try, the least flexible first."""


# From the simplest to the most flexible.
KINDS = (
    Kind(ShiftCorrection, 0, lambda _: [ShiftCorrection.fit]),
    Kind(AffineCorrection, 0, lambda _: [AffineCorrection.fit]),
    Kind(ProjectiveCorrection, 4, lambda _: [ProjectiveCorrection.fit]),
    Kind(PolynomialCorrection, 6, lambda _: [partial(PolynomialCorrection.fit, degree=n) for n in (2, 3)]),
    Kind(SmoothCorrection, 6, SmoothCorrection.fitters),
    Kind(PiecewiseCorrection, 6, lambda spacing: [partial(PiecewiseCorrection.fit, spacing_px=spacing)]),
)
