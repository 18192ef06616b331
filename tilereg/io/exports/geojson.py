"""Points as GeoJSON, by RFC 7946."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tilereg.arrays import Points

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 20_000


def write_geojson(path: Path, lon_lat: Points, properties: "pd.DataFrame") -> None:
    """Write a feature for each row, at (n, 2) WGS 84 degrees. A missing value, or position, is null."""
    positions = np.c_[(lon_lat[:, 0] + 180) % 360 - 180, lon_lat[:, 1]].round(9)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for start in range(0, len(properties), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            records = properties.iloc[rows].to_json(orient="records", lines=True).splitlines()
            features = map(_feature, positions[rows].tolist(), records)
            file.write((",\n" if start else "\n") + ",\n".join(features))
        file.write("\n]}\n")


def _feature(position: list[float], properties: str) -> str:
    geometry = f'{{"type":"Point","coordinates":{position}}}' if np.isfinite(sum(position)) else "null"
    return f'{{"type":"Feature","geometry":{geometry},"properties":{properties}}}'
