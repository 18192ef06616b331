"""What the bands of a block's scenes hold."""

import re
from pathlib import PurePosixPath

from tilereg.io.raster.scene import Scene

_POLARISATION = re.compile(r"(?<![a-z])(vv|vh|hh|hv)(?![a-z])")
_RADAR_NAME = re.compile(r"(?<![a-z])(s1[a-d]?|sar|sigma0|gamma0|beta0)(?![a-z0-9])")


def is_radar(scene: Scene) -> bool:
    """Whether its type, its bands' names or its own name say so."""
    names = " ".join(
        [PurePosixPath(scene.name).name, *(band.name or "" for band in scene.content.bands)]
    ).lower()
    return scene.content.dtype.kind == "c" or bool(_POLARISATION.search(names) or _RADAR_NAME.search(names))
