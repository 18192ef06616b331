"""Says when the learned cross-check has left too few points, and which tolerance would leave enough."""

from collections.abc import Callable
from contextlib import suppress

from tilereg.arrays import Array
from tilereg.errors import RegistrationRefused
from tilereg.matching.matches import Matches, Status

# Those that are suggested. The last is the setting's limit.
_TOLERANCES_PX = (0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16)
_SLACK = 0.8  # A suggestion must do at this share of its value, since outliers have yet to be removed.
_WIDEST_AVERAGED_PX = 1  # Beyond this, the mean with the network's position spoils a template's.


def require_enough(matches: Matches, pixel_size: int, check: Callable[[Matches], None]) -> None:
    """Call `check` on cross-checked matches. If it refuses them, say what part the cross-check had in that."""
    try:
        return check(matches)
    except RegistrationRefused as refusal:
        reason = str(refusal)
    for tolerance_px in _TOLERANCES_PX:
        with suppress(RegistrationRefused):
            check(_within(matches, _SLACK * tolerance_px * pixel_size))
            break
    else:
        raise RegistrationRefused(
            f"{_losses(matches)}. No tolerance would leave enough, so try without cross_check. As it is, {reason}"
        )
    raise RegistrationRefused(
        f"{_losses(matches)}, which is too few. {_suggestion(matches, tolerance_px, pixel_size)}"
    )


def warnings(matches: Matches, pixel_size: int) -> list[str]:
    """Warn of an accepted result for which the cross-check removed most of the templates' matches."""
    kept, removed = matches.kept.sum(), _removed(matches)
    if removed.sum() <= kept:
        return []
    for tolerance_px in _TOLERANCES_PX:
        if 2 * _within(matches, tolerance_px * pixel_size).kept.sum() >= kept + removed.sum():
            return [f"{_losses(matches)}. {_suggestion(matches, tolerance_px, pixel_size)}"]
    return [f"{_losses(matches)}. No tolerance would leave half of them"]


def _removed(matches: Matches) -> Array:
    return matches.status == Status.CROSS_CHECK_MISMATCH


def _within(matches: Matches, tolerance_px: float) -> Matches:
    """Keep also what the cross-check removed for missing by no more than this many pixels of the grid."""
    return matches.rejecting(_removed(matches) & (matches.sigma_px <= tolerance_px), Status.KEPT)


def _losses(matches: Matches) -> str:
    kept = matches.kept.sum()
    return (
        f"the cross-check left {kept} of the {kept + _removed(matches).sum()} points that both matchers found"
    )


def _suggestion(matches: Matches, tolerance_px: float, pixel_size: int) -> str:
    count = _within(matches, tolerance_px * pixel_size).kept.sum()
    unaveraged = " and cross_check_average = false" if tolerance_px > _WIDEST_AVERAGED_PX else ""
    return f"With cross_check_tolerance = {tolerance_px:g}{unaveraged} it would leave about {count}"
