"""Run by AROSICS' own interpreter: arosics_points.py REFERENCE [MOVING WINDOW_PX]...

Beside each MOVING, a .npy file gets the kept points' column and row, and their shift in the moving image.
"""

import sys
from pathlib import Path

import numpy as np
from arosics import COREG_LOCAL

# Under speckle, its default reliability of 60 rejects most of the good matches.
_SETTINGS = {"min_reliability": 30, "max_shift": 12, "nodata": (0, 0), "CPUs": 1}


def kept_points(reference: str, moving: str, window_px: int) -> np.ndarray:
    sizes = {"window_size": (window_px, window_px), "grid_res": min(window_px // 2, 64)}
    table = COREG_LOCAL(reference, moving, q=True, progress=False, **sizes, **_SETTINGS).CoRegPoints_table
    if "OUTLIER" not in table:
        return np.empty((0, 4))
    kept = table[table.OUTLIER == 0]
    # Its points lie in the moving image, and its shifts lead from there to the reference.
    at, shift = kept[["X_IM", "Y_IM"]].to_numpy(float), kept[["X_SHIFT_PX", "Y_SHIFT_PX"]].to_numpy(float)
    return np.c_[at + shift, -shift]


if __name__ == "__main__":
    for path, window in zip(sys.argv[2::2], sys.argv[3::2], strict=True):
        np.save(Path(path).with_suffix(".npy"), kept_points(sys.argv[1], path, int(window)))
