"""The command line. Internal: it may change in any release."""

from tilereg.cli.block import mosaic, stack
from tilereg.cli.commands import main
from tilereg.cli.demo import demo
from tilereg.cli.export import export

for command in (demo, export, mosaic, stack):
    main.add_command(command)

__all__ = ["main"]
