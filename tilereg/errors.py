"""The errors that tilereg raises on purpose. Each message is written for the user."""

from collections.abc import Sequence

from tilereg.urls import redacted


class TileregError(Exception):
    """Base of every error that tilereg raises on purpose."""

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))


class InputError(TileregError):
    """A file or a setting cannot be used. The message names it, and the cause."""


class RegistrationRefused(TileregError):
    """The inputs are readable, but no registration of them can be trusted. The message says why."""


def some_of(names: Sequence[str]) -> str:
    """Name many things in a message, as in "a and 3 more"."""
    return names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
