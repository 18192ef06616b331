"""Whether wavelet despeckling of the SAR image helps the default matcher."""

from pathlib import Path

import pandas as pd

from benchmarks.papers.default_matcher import GROWING_PX, match
from benchmarks.papers.pairs import aligned_pairs
from tilereg.features.despeckle import despeckle

# The default is nearly always right on these pairs, so only a small template leaves room for a gain.
_TEMPLATES_PX = {"96-256 px (default)": GROWING_PX, "32 px": (32,)}


def compare(data: Path) -> pd.DataFrame:
    """Counts of points tried, kept and correct, over all pairs."""
    records = []
    for pair in aligned_pairs(data):
        for variant, sar in (("as it is", pair.sar), ("despeckled", despeckle(pair.sar))):
            for template, sizes_px in _TEMPLATES_PX.items():
                matches = match(pair.optical, sar, sizes_px=sizes_px)
                kept = matches[matches.kept]
                correct = pair.correct(kept.target - kept.source).sum()
                records.append((template, variant, len(matches), len(kept), correct))
    counts = pd.DataFrame(records, columns=["template", "SAR image", "tried", "kept", "correct"])
    return counts.groupby(["template", "SAR image"]).sum()
