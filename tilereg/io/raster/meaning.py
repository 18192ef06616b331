"""What a band's name, unit and tags say that it holds, whichever way its producer spells them."""

import re
from typing import Literal

Quantity = Literal["dB", "power", "amplitude"]
"""The forms of backscatter. Each can be converted to the others."""

_QUANTITIES: dict[str, Quantity] = {
    "db": "dB",
    "decibel": "dB",
    "decibels": "dB",
    "linear": "power",
    "natural": "power",
    "power": "power",
    "intensity": "power",
    "amplitude": "amplitude",
}
_AREA_RATIO = re.compile(r"m\^?[2²] ?(/ ?m\^?[2²]|m\^?-2)")
_NO_UNIT = "", "1", "-", "none", "unitless", "dimensionless", "unknown", "dn"
_POLARISATIONS = {"vv", "vh", "hh", "hv"}
_CALIBRATIONS = {"sigma0", "gamma0", "beta0"}
_RADAR_WORDS = {"sar", "s1", "s1a", "s1b", "s1c", "s1d", *_POLARISATIONS, *_CALIBRATIONS}
# Processors add dates and roles to a band's name, which differ between scenes of the same thing.
_OF_ONE_SCENE = re.compile(
    r"(19|20)\d\d-?\d\d-?\d\d(t\d{6})?|\d\d[a-z]{3}(19|20)\d\d|(?<=_)(mst|slv\d*)(?![a-z])"
)
_MERE_NUMBER = re.compile(r"(band|layer)? ?\d*")

_CLASS_TAGS = "flag_values", "flag_masks", "flag_meanings"
THEMATIC = {"LAYER_TYPE": "thematic"}  # How GDAL marks a class layer in other formats.
_GOOD_BAND_TAGS = "bbl", "good_wavelengths"
_PRODUCT_LAYERS = (
    "scl|c?fmask|bqa|qa[126]0|qa_(pixel|radsat|aerosol)|(pixel|radsat|cloud|aerosol)_qa|msk_classi"
)
_PRODUCT_LAYER = re.compile(rf"(^|_)({_PRODUCT_LAYERS})(_|$)")
# Landsat's ST_QA is an uncertainty in kelvin.
_CLASS_WORD = re.compile(r"(^|_)(mask|flags?|class|classes|classification|land_?cover|qc|(?<!st_)qa)$")


def holds_classes(name: str | None, tags: dict[str, str]) -> bool:
    """Whether a band's name, or its CF flags, mark it as a class or quality layer."""
    flagged = any(key in tags for key in _CLASS_TAGS) or THEMATIC.items() <= tags.items()
    return (
        flagged or names_product_layer(name or "") or bool(_CLASS_WORD.search("_".join(_words(name or ""))))
    )


def is_bad_band(tags: dict[str, str]) -> bool:
    """ENVI's bad-band list has 0 for a bad band, and so have EMIT's good wavelengths."""
    return any(re.fullmatch(r"0(\.0*(e\+?0+)?)?|false", tags.get(key, "").lower()) for key in _GOOD_BAND_TAGS)


def names_product_layer(text: str) -> bool:
    """Whether a text, such as a file's name, has the name of a well-known class layer as one of its words."""
    return bool(_PRODUCT_LAYER.search("_".join(_words(text))))


def folded(name: str) -> str:
    """Without letter case or leading zeros, so that B04 is b4."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", name.strip().lower())


def plain_name(name: str | None) -> str | None:
    """The name without case, leading zeros, dates or units. None for one that says nothing, such as Band 1."""
    words = [word for word in _words(_OF_ONE_SCENE.sub("", (name or "").lower())) if word not in _QUANTITIES]
    text = folded(" ".join(words))
    return None if _MERE_NUMBER.fullmatch(text) else text


def names_agree(first: str | None, second: str | None) -> bool:
    """Whether both name the same. VV agrees with Sigma0_VV, and that does not with Gamma0_VV."""
    shorter, longer = sorted((set((plain_name(name) or "").split()) for name in (first, second)), key=len)
    if shorter and shorter <= _POLARISATIONS:
        return longer - _CALIBRATIONS == shorter
    return bool(shorter) and plain_name(first) == plain_name(second)


def plain_unit(unit: str | None, name: str | None) -> str | None:
    """A `Quantity` where the unit or else the name gives one, any other unit as it is, or None."""
    text = (unit or "").strip()
    if _AREA_RATIO.fullmatch(text.lower()):
        return "power"
    stated = text.lower() not in _NO_UNIT
    found = {_QUANTITIES[word] for word in _words(text if stated else name or "") if word in _QUANTITIES}
    # SNAP calls decibels "intensity_db", and "linear amplitude" is amplitude.
    return next((one for one in ("dB", "amplitude", "power") if one in found), text if stated else None)


def polarisation_in(text: str) -> str | None:
    """The polarisation among the words of a file's name, if it has just one."""
    found = _POLARISATIONS.intersection(_words(text))
    return found.pop().upper() if len(found) == 1 else None


def names_radar(text: str) -> bool:
    return not _RADAR_WORDS.isdisjoint(_words(text))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())
