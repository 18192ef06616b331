import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tilereg.features import tile_features
from tilereg.features.log_gabor import FAST_BANK


def test_two_tiles_get_their_features_at_the_same_time_and_once(monkeypatch):
    both, compute = threading.Barrier(2, timeout=10), tile_features.phase_features

    def when_both_are_here(*arguments, **options):
        both.wait()
        return compute(*arguments, **options)

    monkeypatch.setattr(tile_features, "phase_features", when_both_are_here)
    tiles = [tile_features.TileFeatures(np.eye(40, dtype=np.float32), FAST_BANK) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda tile: tile.phase, tiles))
    assert all(tile.phase is phase for tile, phase in zip(tiles, found, strict=True))
