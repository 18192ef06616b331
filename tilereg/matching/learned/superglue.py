"""SuperPoint points matched by SuperGlue, through transformers. The published weights are non-commercial."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import SuperGlueConfig, SuperGlueForKeypointMatching

from tilereg.arrays import Array, Points
from tilereg.errors import InputError
from tilereg.matching.learned.matcher import KEYPOINTS_PER_WINDOW

HUB_NAME = "magic-leap-community/superglue_outdoor"
_LEAST_SCORE = 0.2  # SuperGlue's published threshold.
_CELL_PX = 8  # SuperPoint's stride.


@dataclass(frozen=True)
class SuperPointSuperGlue:
    """SuperPoint finds whole pixels, so every position is a pixel's centre.

    The library's image processor is not used: it would resize the images, and truncate the positions.
    """

    model: Any

    def __call__(self, reference: Array, moving: Array) -> tuple[Points, Points]:
        # The model takes both images in one tensor, and sees only whole cells of it.
        shape = -(-np.maximum(reference.shape, moving.shape) // _CELL_PX) * _CELL_PX
        pair = np.stack([_padded(reference, shape), _padded(moving, shape)])
        torch.set_num_threads(1)
        with torch.inference_mode():
            found = self.model(pixel_values=torch.from_numpy(pair)[None, :, None].expand(-1, -1, 3, -1, -1))
        # Positions come as shares of the size, with (0, 0) at the first pixel's centre.
        points = found.keypoints[0].double().numpy() * shape[::-1] + 0.5
        real, partner = found.mask[0].numpy() > 0, found.matches[0, 0].numpy().astype(int)
        confident = (partner >= 0) & (found.matching_scores[0, 0].numpy() > _LEAST_SCORE)
        matched = confident & real[0] & real[1, partner]
        return points[0, matched], points[1, partner[matched]]


def _padded(image: Array, shape: Array) -> Array:
    return np.pad(image, [(0, extra) for extra in shape - image.shape], mode="edge")


def load(weights: str | None) -> SuperPointSuperGlue:
    """Read a folder that `save_pretrained` wrote, or a model on the Hugging Face hub."""
    source = weights or HUB_NAME
    if Path(source).expanduser().is_dir():
        source = str(Path(source).expanduser())
        if not (Path(source) / "config.json").is_file():
            raise InputError(f"{source} holds no SuperGlue model: it has no config.json")
    elif Path(source).is_absolute() or source.startswith((".", "~")):
        raise InputError(f"cannot load SuperGlue from {source}: there is no such folder")
    try:
        config: Any = SuperGlueConfig.from_pretrained(source)
        config.keypoint_detector_config.max_keypoints = KEYPOINTS_PER_WINDOW
        loaded: Any = SuperGlueForKeypointMatching.from_pretrained(
            source, config=config, output_loading_info=True
        )
    except Exception as error:  # The hub, the parser and the weight reader each have types of their own.
        raise InputError(f"cannot load SuperGlue from {source}: {error}") from error
    model, report = loaded
    if missing := report["missing_keys"]:
        raise InputError(f"{source} does not hold SuperGlue's weights: it lacks {min(missing)}")
    return SuperPointSuperGlue(model.eval())
