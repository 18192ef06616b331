import numpy as np
import pytest

from tilereg.features.fourier import as_strips, least_length, spectrum_of, transform


def as_plane(strips):
    return np.hstack(list(strips[:, 0] + 1j * strips[:, 1]))


@pytest.mark.parametrize("shape", [(64, 192), (128, 256), (256, 64), (768, 512)])
def test_a_filtered_block_is_what_numpy_gives(shape):
    rng = np.random.default_rng(0)
    plane, weights = rng.normal(size=(2, *shape)).astype(np.float32)
    expected = np.fft.fft2(np.roll(plane, (-12, -12), (0, 1)) * weights.astype(float))
    spectrum = spectrum_of(plane, as_strips(weights)[None], 12)
    np.testing.assert_allclose(as_plane(spectrum).T, expected, atol=2e-3)

    gains, used = rng.uniform(size=(2, *shape)), np.array([0, 1, 5, shape[0] // 8 - 1])
    gains[:, ~np.isin(np.arange(shape[0]) // 8, used)] = 0
    found = transform(spectrum, np.stack([as_strips(one.T)[used] for one in gains]), used, 5)
    for strips, one in zip(found, gains, strict=True):
        np.testing.assert_allclose(
            as_plane(strips) / plane.size, np.fft.ifft2(expected * one)[:, :40], atol=1e-5
        )


def test_lengths_are_the_shortest_that_can_be_transformed():
    assert list(map(least_length, (1, 64, 65, 129, 193, 257, 513, 2048))) == [
        64,
        64,
        128,
        192,
        256,
        512,
        768,
        2048,
    ]
