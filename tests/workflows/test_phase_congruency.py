import dask
import numpy as np
import pytest
import xarray as xr

import tilereg
from tests.support.scenes import radar, texture


def test_a_step_is_an_edge_and_its_end_a_corner():
    image = 0.01 * texture(128, 128, sigma=0.3)
    image[64:, 64:] += 1
    found = tilereg.phase_congruency(image)
    assert set(found) == {"magnitude", "orientation", "edge", "corner"}
    assert int(found.edge[100].argmax("x")) in (63, 64)
    assert np.abs(np.subtract(np.unravel_index(found.corner.to_numpy().argmax(), image.shape), 64)).max() <= 2
    assert float(found.orientation[64, 100]) == pytest.approx(90, abs=3)


@pytest.mark.parametrize("chunks", [200, {"x": 715, "y": -1}])
def test_a_chunked_image_stays_lazy_and_has_no_seams(chunks):
    image = xr.DataArray(
        radar(), dims=("y", "x"), coords={"x": np.arange(720) * 10.0}, attrs={"_FillValue": 0}
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = tilereg.phase_congruency(image.chunk(chunks))
    whole = tilereg.phase_congruency(image)
    np.testing.assert_array_equal(lazy.edge.isnull(), radar() == 0)
    assert float(abs(lazy.edge - whole.edge).quantile(0.999)) < 0.02 and lazy.x.equals(image.x)


@pytest.mark.parametrize("image", [np.zeros((40, 50)), np.full((40, 50), 7), np.ones((1, 1))])
def test_a_flat_image_has_no_features(image):
    assert float(tilereg.phase_congruency(image).edge.max()) == 0


def test_bad_arguments_are_named():
    with pytest.raises(tilereg.InputError, match="2-D"):
        tilereg.phase_congruency(np.ones((3, 9, 9)))
    with pytest.raises(tilereg.InputError, match="scales"):
        tilereg.phase_congruency(np.ones((9, 9)), scales=1)
