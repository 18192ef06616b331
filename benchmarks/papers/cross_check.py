"""The learned cross-check beside plain HOPC (Chen, Xia and Xu 2026, table 2), with ALIKED + LightGlue."""

from pathlib import Path

import pandas as pd

from benchmarks.papers.default_matcher import match
from benchmarks.papers.pairs import RADIUS_PX, aligned_pairs
from tilereg.errors import InputError
from tilereg.matching.learned import cross_checked, load_matcher

_TOLERANCES_PX = (0.3, 1.0, 2.0)


def compare(data: Path, weights: str | None = None) -> pd.DataFrame:
    """Matches kept and correct over all pairs, and kept in each. It downloads no weights."""
    if weights is None:
        raise InputError("name a folder that holds the ALIKED and LightGlue weights with --weights")
    matcher, records = load_matcher("lightglue", weights), []
    for pair in aligned_pairs(data):
        seeds, learned = matcher(pair.optical, pair.sar)
        learned -= RADIUS_PX
        at_seeds = match(pair.optical, pair.sar, seeds)
        variants = {"HOPC at its own points": match(pair.optical, pair.sar), "HOPC at the seeds": at_seeds}
        for tolerance in _TOLERANCES_PX:
            checked = cross_checked(at_seeds, learned, tolerance, True)
            variants[f"cross-check, {tolerance:g} px"] = checked
        offsets = {name: (found.target - found.source)[found.kept] for name, found in variants.items()}
        for name, kept in {"LightGlue alone": learned - seeds, **offsets}.items():
            records.append((name, pair.name, len(kept), pair.correct(kept).sum()))
    counts = pd.DataFrame(records, columns=["matcher", "pair", "kept", "correct"])
    table = counts.groupby("matcher", sort=False)[["kept", "correct"]].sum()
    table["percent"] = (100 * table.correct / table.kept).round(1)
    return table.join(counts.pivot_table("kept", "matcher", "pair", "sum", sort=False))
