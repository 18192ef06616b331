import numpy as np
import pytest

from tilereg.features.log_gabor import FilterBank, orientation_field


@pytest.mark.parametrize("degrees", [0, 20, 75, 130])
def test_stripes_give_twice_the_angle_of_their_normal(degrees):
    rows, columns = np.mgrid[:90, :110]
    angle = np.radians(degrees)
    stripes = np.sin((columns * np.cos(angle) + rows * np.sin(angle)) * 2 * np.pi / 6).astype(np.float32)
    field = orientation_field(stripes, FilterBank())[25:-25, 25:-25]
    assert np.abs(np.angle(field * np.exp(-2j * angle), deg=True)).max() < 4
    assert np.abs(field).min() > 0.6


def test_faint_structure_fades_out():
    stripes = np.tile(np.sin(np.arange(64, dtype=np.float32)), (64, 1))
    assert np.abs(orientation_field(1e-4 * stripes, FilterBank())).max() < 0.02
