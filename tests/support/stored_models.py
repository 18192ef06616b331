"""Reads parts of a model back the way that users' are read: from a model file."""

import json
from pathlib import Path

from tilereg.io.results.model_file import read_model

SAMPLE = json.loads((Path(__file__).parents[1] / "samples" / "model-v1-rpc.json").read_text())


def read_back(folder, **keys):
    """Return the sample model, with these of its keys replaced."""
    (folder / "model.json").write_text(json.dumps(SAMPLE | keys))
    return read_model(folder)


def read_raw(folder, **keys):
    """Return the sample's raw geometry, with its `sensor` or `terrain` replaced."""
    return read_back(folder, moving=SAMPLE["moving"] | keys).mapping.image
