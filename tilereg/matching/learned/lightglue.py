"""ALIKED points matched by LightGlue, through kornia."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from kornia.feature import ALIKED, LightGlue

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.matching.learned.matcher import KEYPOINTS_PER_WINDOW

DETECTOR_FILE = "aliked-n16.pth"
MATCHER_FILE = "aliked_lightglue.pth"
_DETECTOR = "aliked-n16"
_DESCRIPTOR_LENGTH = 128


@dataclass(frozen=True)
class AlikedLightGlue:
    detector: Any
    matcher: Any

    def __call__(self, reference: Array, moving: Array) -> tuple[Points, Points]:
        torch.set_num_threads(1)
        with torch.inference_mode():
            first, second = self._features(reference), self._features(moving)
            pairs = self.matcher({"image0": first, "image1": second})["matches"][0]
            source, target = first["keypoints"][0, pairs[:, 0]], second["keypoints"][0, pairs[:, 1]]
        # kornia puts (0, 0) at the first pixel's centre.
        return source.double().numpy() + 0.5, target.double().numpy() + 0.5

    def _features(self, image: Array) -> dict[str, Any]:
        found = self.detector(torch.from_numpy(image)[None, None])[0]
        return {
            "keypoints": found.keypoints[None],
            "descriptors": found.descriptors[None],
            "image_size": torch.tensor([image.shape[::-1]]),
        }


def load(weights: str | None) -> AlikedLightGlue:
    """Read the authors' two files from a folder, or have kornia download them."""
    if weights is None:
        return _downloaded()
    detector, matcher = ALIKED(_DETECTOR, KEYPOINTS_PER_WINDOW), LightGlue(None, input_dim=_DESCRIPTOR_LENGTH)
    _load_weights(detector, Path(weights).expanduser() / DETECTOR_FILE)
    _load_weights(matcher, Path(weights).expanduser() / MATCHER_FILE)
    return AlikedLightGlue(detector.eval(), matcher.eval())


def _downloaded() -> AlikedLightGlue:
    try:
        detector, matcher = ALIKED.from_pretrained(_DETECTOR, KEYPOINTS_PER_WINDOW), LightGlue("aliked")
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"cannot download the ALIKED and LightGlue weights ({error}). "
            f"Name a folder that holds {DETECTOR_FILE} and {MATCHER_FILE}"
        ) from error
    return AlikedLightGlue(detector.eval(), matcher.eval())


def _load_weights(network: Any, path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path} is missing: the folder must hold {DETECTOR_FILE} and {MATCHER_FILE}")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        # The published file predates the grouping of each layer's two attention blocks.
        renamed = {
            re.sub(r"^(self_attn|cross_attn)\.(\d+)", r"transformers.\2.\1", key): value
            for key, value in stored.items()
        }
        missing = set(network.load_state_dict(renamed, strict=False).missing_keys)
    except Exception as error:  # The unpickler raises almost any type for a damaged file.
        raise InputError(f"{path} is damaged, or does not hold this network's weights") from error
    # LightGlue computes its thresholds itself. Anything else would stay random.
    if missing := missing - {"confidence_thresholds"}:
        raise InputError(f"{path} does not hold this network's weights: it lacks {min(missing)}")
