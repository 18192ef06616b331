"""Sub-pixel registration of whole satellite scenes, SAR onto optical above all.

The names in `__all__` are the public interface. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tilereg.errors import InputError, RegistrationRefused, TileregError
from tilereg.version import __version__

if TYPE_CHECKING:
    from tilereg.workflows.measure.result import Measurement
    from tilereg.workflows.measure.run import measure
    from tilereg.workflows.mosaic.run import mosaic
    from tilereg.workflows.phase import phase_congruency
    from tilereg.workflows.register.result import Registration
    from tilereg.workflows.register.run import register
    from tilereg.workflows.stack.result import Stack, stack

__all__ = [
    "InputError",
    "Measurement",
    "Registration",
    "RegistrationRefused",
    "Stack",
    "TileregError",
    "__version__",
    "measure",
    "mosaic",
    "phase_congruency",
    "register",
    "stack",
]

# Imported on first use, so that `tilereg --help` does not wait for dask and numba.
_MODULES = {
    "measure": "measure.run",
    "Measurement": "measure.result",
    "mosaic": "mosaic.run",
    "phase_congruency": "phase",
    "register": "register.run",
    "Registration": "register.result",
    "stack": "stack.result",
    "Stack": "stack.result",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'tilereg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tilereg.workflows.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
