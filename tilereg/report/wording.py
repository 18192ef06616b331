"""What the report's terms mean in plain words, and what to do on a refusal."""

from dataclasses import dataclass

from tilereg.report.figures import palette


@dataclass(frozen=True)
class Reason:
    """Why a candidate was kept or rejected, and how maps draw it."""

    meaning: str
    marker: str
    """As matplotlib names it. The shape repeats what the colour says."""
    colour: str


_REASONS = {
    "kept": Reason("passed every check", "o", palette.BLUE),
    "no_data": Reason("too little data around the point", "s", palette.GREY),
    "weak_peak": Reason("nothing looked clearly alike, as over water or cloud", "x", palette.VERMILION),
    "ambiguous_peak": Reason("several positions looked equally alike", "^", palette.ORANGE),
    "peak_at_search_limit": Reason("the best match lay at the edge of the search", "s", palette.PURPLE),
    "backward_mismatch": Reason("matching back led to another place", "D", palette.GREEN),
    "cross_check_mismatch": Reason("a second matcher found another position", "^", palette.SKY),
    "global_outlier": Reason("far from what the whole scene agrees on", "x", palette.INK),
    "local_outlier": Reason("disagrees with its neighbours", "+", palette.INK),
}
_OTHER = Reason("rejected", "D", palette.GREY)

_PLACE = "Open both images in a GIS, and check that they show the same ground."
_BAND = "Match a band that shows structure, with --reference-band and --moving-band."
_NODATA = "If fill is taken for data, or data for fill, give --reference-nodata or --moving-nodata."
_LARGER = "Use a larger part of both scenes: matching needs a few hundred pixels each way."
_FURTHER = "If the georeferencing may be further off than was searched, raise --max-shift."
_START = (
    "If georeferencing is missing or far off, start from --control-points, or search with --align always."
)
_POINTS = "Start from three or more --control-points."
_AS_THEY_LIE = "If the pixels already nearly coincide, skip the search with --align never."
_TEMPLATE = "Where structure is sparse, raise --template-size and --max-template-size."
_CLEARER = "Try a reference with less cloud or snow, or from the same season."
_MODEL = "Leave --model at auto, or choose smooth where the shift varies across the scene."
_RELIEF = "In steep terrain, use terrain-corrected images, or a raw scene with --dem."
_DENSER = "Lower --point-spacing, for more tie points."
_CONFINE = "Confine the output to the ground that has tie points, with --aoi or --aoi-bounds."
# By a phrase of the refusal's message. The first that occurs is used.
_ADVICE = {
    "where the terrain is known": ("Check that --dem covers the ground that both images show.", _PLACE),
    "do not overlap": (
        _PLACE,
        "Check each file's CRS and geotransform: one may be wrong or missing.",
        _START,
    ),
    "barely overlap": (_PLACE, _LARGER, _NODATA),
    "holds no data": (_PLACE, _NODATA, _BAND),
    "featureless": (_BAND, _NODATA, _LARGER),
    "better than chance": (_PLACE, _POINTS, _AS_THEY_LIE),
    "two placements": (_POINTS, _AS_THEY_LIE),
    "could be chance": (_LARGER, _BAND, _CLEARER),
    "misses held-out": (_MODEL, _RELIEF, _DENSER),
    "the error would be": (_CONFINE, _CLEARER, _BAND),
    "no model fits": (_MODEL, _DENSER, _LARGER),
}


def reason(name: str) -> Reason:
    return _REASONS.get(name, _OTHER)


def advice(refusal: str) -> tuple[str, ...]:
    general = _PLACE, _FURTHER, _START, _BAND, _TEMPLATE, _CLEARER
    return next((steps for phrase, steps in _ADVICE.items() if phrase in refusal), general)


def sentence(text: str) -> str:
    """Make a message a sentence. It may start with a file's name, whose letter case must stay."""
    first = text.partition(" ")[0]
    capitalised = text[:1].upper() + text[1:] if first.isalpha() else text
    return capitalised.removesuffix(".") + "."


def number(value: float) -> str:
    """About three significant digits, and never more than two decimals."""
    decimals = 0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{value:,.{decimals}f}"
