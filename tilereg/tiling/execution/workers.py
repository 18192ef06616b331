"""Finds out at once whether a cluster can do a job, rather than by a task that fails an hour in."""

import logging
import os
import tempfile
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from tilereg.errors import InputError
from tilereg.geometry.raw import RawGeometry
from tilereg.io.masks.mask import RasterLayer
from tilereg.io.raster.file import RasterFile
from tilereg.io.raster.scene import Scene
from tilereg.io.results.zarr_store import require_zarr
from tilereg.io.terrain.dem import terrain_files
from tilereg.tiling.execution.runner import active_client
from tilereg.urls import is_remote
from tilereg.version import __version__

if TYPE_CHECKING:
    import distributed

log = logging.getLogger(__name__)


def check_workers(scenes: Sequence[Scene] = ()) -> None:
    """Raise InputError if a process of the active cluster has another tilereg, or a worker cannot read a scene."""
    if (client := active_client()) is None:
        return
    versions = _ask_workers(client, _version_probe())
    if not versions and not scenes:
        log.warning("the scheduler has no workers yet; waiting for some")
    for who, found in {"the scheduler": client.run_on_scheduler(_version_probe()), **versions}.items():
        if found != __version__:
            has = f"tilereg {found}" if found else "no tilereg"
            raise InputError(f"{who} has {has}, and needs {__version__}, as the client has")
    for who, problem in _ask_workers(client, _first_unreadable, *_files_of(scenes)).items():
        if problem:
            raise InputError(
                f"{who} cannot read an input, which must be at the same path everywhere: {problem}"
            )


def check_zarr_output(folder: Path) -> None:
    """Raise InputError unless the client and every worker can write Zarr within `folder`, which exists."""
    require_zarr()
    if (client := active_client()) is None:
        return
    # A worker may have a folder of its own at that path.
    with tempfile.NamedTemporaryFile(dir=folder.absolute()) as marker:
        answers = _ask_workers(client, _why_not_writable, Path(marker.name))
    for who, problem in answers.items():
        if problem:
            raise InputError(f"{who} {problem}; the format cog needs neither zarr nor a shared folder")


def _why_not_writable(marker: Path) -> str:
    if not find_spec("zarr"):
        return "lacks the zarr extra"
    writable = os.access(marker, os.F_OK) and os.access(marker.parent, os.W_OK)
    return "" if writable else f"cannot write to the client's {marker.parent}"


def _files_of(scenes: Sequence[Scene]) -> tuple[list[tuple[RasterFile, tuple[int, int]]], list[str]]:
    """The rasters that workers open, each with its shape, and the other local paths that they read."""
    rasters, paths = [], []
    for scene in scenes:
        if scene.file:
            rasters.append((scene.file, scene.geometry.extent.shape))
        for mask in scene.masks:
            if isinstance(mask.layer, RasterLayer):
                rasters.append((mask.layer.file, mask.link.target.extent.shape))
        if isinstance(scene.geometry, RawGeometry):
            paths += terrain_files(scene.geometry.terrain)
        if scene.heights:
            paths += terrain_files(scene.heights)
        if scene.store:  # Zarr would take each chunk that it cannot find for one with no data.
            paths.append(scene.store)
    return rasters, [path for path in paths if not is_remote(path)]


def _ask_workers(
    client: "distributed.Client", probe: Callable[..., str], *arguments: object
) -> dict[str, str]:
    """A worker that dies meanwhile has no answer, and is no error."""
    answers = client.run(probe, *arguments, on_error="return")
    return {
        f"the worker at {address}": answer for address, answer in answers.items() if isinstance(answer, str)
    }


def _version_probe() -> Callable[[], str]:
    def version() -> str:
        """Being nested, it travels as code, and so runs where there is no tilereg."""
        try:
            return str(__import__("tilereg").__version__)
        except (ImportError, AttributeError):
            return ""

    return version


def _first_unreadable(rasters: list[tuple[RasterFile, tuple[int, int]]], paths: list[str]) -> str:
    for file, shape in rasters:
        try:
            if file.read(lambda dataset: dataset.shape) != shape:
                return f"{file.name} has another size there"
        except InputError as error:
            return str(error)
    missing = [path for path in paths if not path.startswith("/vsi") and not os.access(path, os.R_OK)]
    return f"{missing[0]} is missing or closed" if missing else ""
