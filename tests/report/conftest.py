from dataclasses import replace

import numpy as np
import pytest

from tests.support import scenes
from tilereg.geometry.window import Window
from tilereg.io.results.reports import RefusalReport, ResultReport
from tilereg.matching.matches import Matches
from tilereg.report import registration_page
from tilereg.report.views import Chips, LengthMap, Place, Support, Views


@pytest.fixture(scope="session")
def views_of():
    """Views for a tie point table: flat chips of known greys, or noise, which compresses worst."""

    def make(tiepoints, noise=False, size=(scenes.WIDTH, scenes.HEIGHT)):
        def picture(side, grey):
            values = np.random.default_rng(grey).integers(1, 256, (side, side)) if noise else grey
            return np.full((side, side), values, np.uint8)

        area, at = Window(0, 0, *size), tiepoints[["reference_col", "reference_row"]].to_numpy()
        chips = [
            Chips(Place(name, Window(0, 0, 360, 360), 0.2), *(picture(360, g) for g in (130, 40, 240)))
            for name in ("Best place", "Typical place", "Worst place", "Furthest from support")
        ]
        ground = area.lattice(128)
        support = Support(ground, ground[:, 0] < size[0] / 100, (size[0] / 127, size[1] / 127))
        candidates = replace(Matches.none(), source=at, status=np.zeros(len(at), np.uint8))
        uncertainty = LengthMap(
            picture(1024 if noise else 30, 50) / 500, np.zeros(2), size[0] / (1024 if noise else 30)
        )
        return Views(
            area, candidates, tuple(chips), support, (picture(640, 90), picture(640, 160)), uncertainty
        )

    return make


@pytest.fixture(scope="session")
def typed():
    """Turns the content of a `report.json` into its model."""
    return lambda content: (RefusalReport if content["status"] == "refused" else ResultReport)(**content)


@pytest.fixture(scope="session")
def page_of(typed):
    return lambda content, tiepoints, views: registration_page(typed(content), tiepoints, views)


@pytest.fixture
def refusal(result):
    """The content of a refused run's `report.json`."""
    of_a_fit = ("warnings", "model", "coverage", "median_shift_px", "error_px", "held_out_px_by_model")
    report = {key: value for key, value in result.report.items() if key not in of_a_fit}
    points = {"candidates": 90, "kept": 3, "rejected": {"weak_peak": 87, "no_data": 0}}
    return report | {"status": "refused", "reason": "only 3 of 90 points found a match", "tiepoints": points}
