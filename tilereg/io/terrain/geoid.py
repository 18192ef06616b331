"""Whether a geoid grid suits a DEM, and what has to be assumed where the DEM does not say."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from tilereg.errors import InputError
from tilereg.io.terrain.height_tile import ELLIPSOID, HeightTile
from tilereg.urls import redacted

log = logging.getLogger(__name__)

# How each model is spelt in the names of datums and of files, and PROJ's grid of it.
_MODELS = {
    "EGM96": (r"egm[-_ ]?(19)?96|ww15mgh", "us_nga_egm96_15.tif"),
    "EGM2008": (r"egm[-_ ]?(20)?08", "us_nga_egm08_25.tif"),
}
_GRID_SOURCE = "https://cdn.proj.org/"


def check_geoid(tiles: Sequence[HeightTile], geoid_path: str | None, known: str | None) -> tuple[str, ...]:
    """Refuse what would give wrong heights. Log what is assumed, and return it as notes.

    `known` is the datum of tiles that declare none, if that is known.
    """
    declared = {
        _model_name(tile.vertical_datum) or tile.vertical_datum: tile for tile in tiles if tile.vertical_datum
    }
    if len(declared) > 1:
        listed = "; ".join(f"{tile.path}: {datum}" for datum, tile in declared.items())
        raise InputError(f"The DEM's tiles measure heights from different surfaces ({listed}).")
    if known and not declared:
        declared = {known: tiles[0]}
    if not declared:
        return _assumed_datum_notes(geoid_path)
    ((datum, tile),) = declared.items()
    if datum == ELLIPSOID:
        if geoid_path:
            raise InputError(
                f"{tile.path} declares ellipsoidal heights, so no geoid applies. Leave out --geoid."
            )
        return ()
    if geoid_path is None:
        grid = _GRID_SOURCE + _MODELS[datum][1] if datum in _MODELS else f"its geoid grid from {_GRID_SOURCE}"
        raise InputError(
            f"{tile.path} has heights over {datum}, but sensor models need heights over the ellipsoid. "
            f"Download {grid} and give it with --geoid."
        )
    grid_name = Path(redacted(geoid_path)).name
    given = _model_name(grid_name)
    if given is None:
        return _log_note(
            logging.INFO, f"The DEM has heights over {datum}; {grid_name} is taken to be that geoid."
        )
    if given != datum:
        return _log_note(
            logging.WARNING,
            f"The DEM has heights over {datum}, but {grid_name} is {given}. "
            "It is applied all the same, so heights are off by the difference between the two.",
        )
    return ()


def _assumed_datum_notes(geoid_path: str | None) -> tuple[str, ...]:
    start = "The DEM declares no vertical datum, so its heights are taken to be over"
    if geoid_path:
        return _log_note(logging.INFO, f"{start} the geoid in {Path(redacted(geoid_path)).name}.")
    return _log_note(
        logging.WARNING,
        f"{start} the ellipsoid. "
        "SRTM is over EGM96 and Copernicus DEM over EGM2008: for those, give --geoid.",
    )


def _model_name(name: str) -> str | None:
    matching = (model for model, (pattern, _) in _MODELS.items() if re.search(pattern, name, re.IGNORECASE))
    return next(matching, None)


def _log_note(level: int, note: str) -> tuple[str, ...]:
    log.log(level, note)
    return (note,)
