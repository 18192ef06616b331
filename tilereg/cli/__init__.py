"""The command line. Internal: it may change in any release."""

from tilereg.cli.commands import main

__all__ = ["main"]
