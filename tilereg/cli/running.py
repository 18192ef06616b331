"""The options that say where tasks run, and the runner that they lead to."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import click

from tilereg.errors import InputError

if TYPE_CHECKING:
    from tilereg.tiling.runner import Runner

_OPTIONS = (
    click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Tasks to run at once on a local cluster.  [default: one a core]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Join this dask scheduler instead."),
    click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
)


@dataclass(frozen=True)
class Running:
    workers: int | None = None
    scheduler: str | None = None
    quiet: bool = False

    @contextmanager
    def runner(self) -> Iterator["Runner"]:
        from tilereg.cli.terminal import showing_progress
        from tilereg.tiling.cluster import connected
        from tilereg.tiling.runner import Runner

        if self.workers and self.scheduler:
            raise InputError("give either --workers or --scheduler, not both")
        with connected(self.workers, self.scheduler), showing_progress(self.quiet) as progress:
            yield Runner(progress)


def running_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and hand them to the command as one argument, `running`."""

    @functools.wraps(command)
    def bundled(**options: Any) -> None:
        running = Running(**{field.name: options.pop(field.name) for field in fields(Running)})
        command(running=running, **options)

    for option in reversed(_OPTIONS):
        option(bundled)
    return bundled
