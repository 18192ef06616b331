from typing import get_args

import pytest

from tilereg.features.descriptors import DESCRIBERS
from tilereg.features.detectors import DETECTORS
from tilereg.matching.method import Method
from tilereg.settings import Settings


def test_the_tables_hold_just_what_the_settings_offer():
    assert set(get_args(Settings.model_fields["detector"].annotation)) == set(DETECTORS)
    assert set(get_args(Settings.model_fields["matcher"].annotation)) == set(DESCRIBERS)


def test_the_default_method_is_that_of_the_default_settings():
    assert Method.of(Settings()) == Method()


@pytest.mark.parametrize(
    ("settings", "halo_px"),
    [({"matcher": "gradient"}, 12), ({"detector": "sar-harris"}, 16), ({"despeckle": True}, 12 + 14)],
)
def test_the_halo_is_the_widest_of_the_parts_plus_that_of_despeckling(settings, halo_px):
    assert Method.of(Settings(**settings)).halo_px == halo_px
