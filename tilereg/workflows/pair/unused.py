"""Finds the settings that were given but can have no effect, so that none is ignored in silence."""

from collections.abc import Sequence

from tilereg.geometry.raw import RawGeometry
from tilereg.io.raster.scene import Scene
from tilereg.settings import PRESETS, Settings


def unused_settings(settings: Settings, scenes: Sequence[Scene], relief: bool = False) -> list[str]:
    """A warning for each. `relief` says that the DEM serves to estimate a map-projected scene's lean."""
    raw = any(isinstance(scene.geometry, RawGeometry) for scene in scenes)
    by_phase = settings.matcher != "gradient" or settings.detector in ("mmpc", "moment-harris")
    reasons = {}
    if not any(scene.channels for scene in scenes):
        reasons["polarisation"] = "no image is a raw SAR product"
    if not raw:
        names = ["height", "geoid", "geoid_url"] if relief else ["dem", "height", "geoid", "geoid_url"]
        reasons |= dict.fromkeys(names, "no image is a raw scene")
    if settings.cross_check == "none":
        names = ["cross_check_weights", "cross_check_tolerance", "cross_check_average"]
        reasons |= dict.fromkeys(names, "there is no cross_check")
    if not settings.despeckle and settings.matcher != "gradient":
        reasons["radar"] = "only despeckling and the gradient matcher ask which image is SAR"
    if not by_phase:
        reasons["filters"] = "neither this detector nor this matcher takes phase congruency"
    given = [name for name in reasons if _was_changed(settings, name)]
    return [f"{reasons[name]}, so the setting {name} is not used" for name in given]


def _was_changed(settings: Settings, name: str) -> bool:
    usual = PRESETS.get(settings.preset or "", {}).get(name, Settings.model_fields[name].default)
    return getattr(settings, name) != usual
