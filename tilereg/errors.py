"""The errors that tilereg raises on purpose. Each message is written for the user."""

from tilereg.urls import redacted


class TileregError(Exception):
    """Base of every error that tilereg raises on purpose."""

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))


class InputError(TileregError):
    """A file or a setting cannot be used. The message names it, and the cause."""


class RegistrationRefused(TileregError):
    """The inputs are readable, but no registration of them can be trusted. The message says why."""
