"""Both loaders, on randomly initialised weights. Nothing is downloaded."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage

from tilereg.errors import InputError
from tilereg.matching.learned import load_matcher

torch = pytest.importorskip("torch")

GROUND = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 6, (190, 230)), 2).astype(np.float32)


@pytest.fixture(scope="module")
def superglue_folder(tmp_path_factory):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    detector = {"model_type": "superpoint", "encoder_hidden_sizes": [8, 8, 16, 16], "initializer_range": 0.2}
    config = transformers.SuperGlueConfig(
        keypoint_detector_config=detector, gnn_layers_types=["self", "cross"]
    )
    model = transformers.SuperGlueForKeypointMatching(config)
    # With its other layers near zero, a steep projection makes the network pair equal descriptors.
    model.final_projection.final_proj.weight.data = 100 * torch.eye(config.hidden_size)
    folder = tmp_path_factory.mktemp("superglue")
    model.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def lightglue_folder(tmp_path_factory):
    feature = pytest.importorskip("kornia.feature")
    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("lightglue")
    torch.save(feature.ALIKED("aliked-n16").state_dict(), folder / "aliked-n16.pth")
    published = {
        re.sub(r"transformers\.(\d+)\.(\w+_attn)", r"\2.\1", key): value
        for key, value in feature.LightGlue(None, input_dim=128).named_parameters()
    }
    torch.save(published, folder / "aliked_lightglue.pth")
    return folder


def test_superglue_gives_pixel_centres_of_tiles_that_differ_in_size(superglue_folder):
    source, target = load_matcher("superglue", str(superglue_folder))(GROUND[8:-11, 16:-5], GROUND)
    assert len(source) > 20
    np.testing.assert_allclose(np.r_[source, target] % 1, 0.5, atol=1e-3)
    np.testing.assert_allclose(np.median(target - source, axis=0), [16, 8], atol=1e-3)


def test_threads_share_one_matcher(superglue_folder):
    with ThreadPoolExecutor(4) as pool:
        matchers = list(pool.map(load_matcher, ["superglue"] * 4, [f"{superglue_folder}/."] * 4))
    assert all(matcher is matchers[0] for matcher in matchers)


def test_superglue_refuses_a_folder_without_its_weights(superglue_folder, tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        load_matcher("superglue", str(tmp_path / "absent"))
    with pytest.raises(InputError, match=r"no config\.json"):
        load_matcher("superglue", str(tmp_path))
    (tmp_path / "config.json").write_bytes((superglue_folder / "config.json").read_bytes())
    with pytest.raises(InputError, match="cannot load SuperGlue"):
        load_matcher("superglue", str(tmp_path))


def test_lightglue_reads_the_published_names_of_its_layers(lightglue_folder):
    matcher = load_matcher("lightglue", str(lightglue_folder))
    stored = torch.load(lightglue_folder / "aliked_lightglue.pth", weights_only=True)
    loaded = matcher.network.matcher.transformers[3].cross_attn.to_v.weight
    assert torch.equal(loaded, stored["cross_attn.3.to_v.weight"])
    source, target = matcher(GROUND[:48, :64], GROUND[:48, :64])
    assert source.shape == target.shape == (len(source), 2)


def test_lightglue_refuses_missing_damaged_and_partial_weights(lightglue_folder, tmp_path):
    path = tmp_path / "aliked-n16.pth"
    for write, message in (
        (lambda: None, "is missing"),
        (lambda: path.write_text("<html>"), "is damaged"),
        (lambda: torch.save({"other": torch.ones(1)}, path), "it lacks"),
    ):
        write()
        with pytest.raises(InputError, match=rf"aliked-n16\.pth.*{message}"):
            load_matcher("lightglue", str(tmp_path))


@pytest.mark.skipif("TILEREG_LIGHTGLUE" not in os.environ, reason="set TILEREG_LIGHTGLUE to trained weights")
def test_trained_lightglue_finds_a_sub_pixel_shift():
    moved = ndimage.shift(GROUND, (-2.5, 4.5))
    source, target = load_matcher("lightglue", os.environ["TILEREG_LIGHTGLUE"])(GROUND[8:-8, 8:-8], moved)
    assert len(source) > 50
    np.testing.assert_allclose(np.median(target - source, axis=0), [12.5, 5.5], atol=0.2)
