"""The command line. Internal: it may change in any release."""

from tilereg.cli.commands import main
from tilereg.cli.demo import demo
from tilereg.cli.export import export
from tilereg.cli.mosaic import mosaic

for command in (demo, export, mosaic):
    main.add_command(command)

__all__ = ["main"]
