"""The learned cross-check beside plain HOPC (Chen, Xia and Xu 2026, table 2), with ALIKED + LightGlue."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

import tilereg
from benchmarks.papers.default_matcher import GROWING_PX, match
from benchmarks.papers.pairs import RADIUS_PX, Pair, aligned_pairs, varied_pairs
from tilereg.arrays import Points
from tilereg.errors import InputError
from tilereg.features.despeckle import despeckle
from tilereg.features.log_gabor import FilterBank
from tilereg.matching.learned import cross_checked, load_matcher
from tilereg.matching.matches import Status

_SEARCH_PX = 50  # The paper's radius.
_TOLERANCES_PX = (0.3, 1.0, 2.0)  # The first is the paper's.
# The paper gives no size. HOPC often fails with the small one.
_TEMPLATES_PX = {"96-256 px": GROWING_PX, "32 px": (32,)}


def compare(data: Path, weights: str | None = None) -> pd.DataFrame:
    """Matches kept and correct in the matching step, over each set of pairs. It downloads no weights."""
    matcher, records = load_matcher("lightglue", _required(weights)), []
    for group, pairs in (("five", aligned_pairs(data)), ("varied", varied_pairs(data))):
        for pair in pairs:
            pair = replace(pair, sar=despeckle(pair.sar))
            seeds, learned = matcher(pair.optical, pair.sar)
            for template, sizes_px in _TEMPLATES_PX.items():
                for name, offsets in _offsets(pair, seeds, learned - RADIUS_PX, sizes_px).items():
                    records.append((group, template, name, len(offsets), pair.correct(offsets).sum()))
    counts = pd.DataFrame(records, columns=["pairs", "template", "matcher", "kept", "correct"])
    table = counts.groupby(["pairs", "template", "matcher"], sort=False).sum()
    return table.assign(percent=(100 * table.correct / table.kept).round(1))


def _offsets(pair: Pair, seeds: Points, learned: Points, sizes_px: tuple[float, ...]) -> dict[str, Points]:
    """The paper takes every template's highest peak. tilereg first tests that peak."""
    sar = np.pad(pair.sar, _SEARCH_PX - RADIUS_PX, constant_values=np.nan)
    tested = match(pair.optical, sar, seeds, sizes_px, FilterBank())
    every = tested.rejecting(tested.status != Status.NO_DATA, Status.KEPT)
    variants = {"HOPC, every peak": every}
    for tolerance_px in _TOLERANCES_PX:
        variants[f"cross-checked, {tolerance_px:g} px"] = cross_checked(every, learned, tolerance_px, True)
    variants["HOPC, tested peaks"] = tested
    variants["tested and cross-checked, 2 px"] = cross_checked(tested, learned, 2, True)
    offsets = {name: (found.target - found.source)[found.kept] for name, found in variants.items()}
    return {"LightGlue alone": learned - seeds, **offsets}


def compare_pipelines(data: Path, weights: str | None = None) -> pd.DataFrame:
    """Whole registrations with the check: at the paper's tolerance, and then as each refusal suggests.

    `apart_px` is the RMS distance from the result without the check, at its tie points. NaN is a refusal.
    """
    logging.getLogger("tilereg").setLevel(logging.ERROR)
    cases = chain(*(sorted(data.glob(cases)) for cases in ("chips/*", "landmarks/SO*", "varied/*")))
    rows = [(case.name, *row) for case in cases for row in _attempts(case, _required(weights))]
    return pd.DataFrame(rows, columns=["pair", "kept without", "tolerance_px", "kept", "apart_px"])


def _attempts(case: Path, weights: str) -> Iterator[tuple[float, ...]]:
    files = sorted(case.glob("*.tif")) or [case / "reference.png", case / "moving.png"]
    plain = tilereg.register(*files)
    points = plain.tiepoints.query("status == 'kept'")[["reference_col", "reference_row"]].to_numpy()
    register = partial(tilereg.register, *files, cross_check="lightglue", cross_check_weights=weights)
    tolerance_px, average = _TOLERANCES_PX[0], True
    while True:
        try:
            checked = register(cross_check_tolerance=tolerance_px, cross_check_average=average)
            break
        except tilereg.RegistrationRefused as refusal:
            yield len(points), tolerance_px, np.nan, np.nan
            suggested = re.search(r"cross_check_tolerance = ([\d.]+)", str(refusal))
            if not suggested or float(suggested[1]) <= tolerance_px:
                return
            tolerance_px, average = float(suggested[1]), "cross_check_average = false" not in str(refusal)
    apart = np.hypot(*(checked.transform(points) - plain.transform(points)).T)
    yield len(points), tolerance_px, (checked.tiepoints.status == "kept").sum(), np.sqrt(np.mean(apart**2))


def _required(weights: str | None) -> str:
    if weights is None:
        raise InputError("name a folder that holds the ALIKED and LightGlue weights with --weights")
    return weights
