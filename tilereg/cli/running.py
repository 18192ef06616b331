"""The options that say where tasks run, and the runner that they lead to."""

import functools
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import click

from tilereg.errors import InputError

if TYPE_CHECKING:
    from tilereg.tiling.execution.runner import Runner

_OPTIONS = (
    click.option(
        "--workers",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Tasks to run at once on this machine.  [default: one a core]",
    ),
    click.option("--processes", is_flag=True, help="Run each in a process of its own, not in a thread."),
    click.option("--scheduler", metavar="ADDRESS", help="Join this dask scheduler instead."),
    click.option("--dashboard", is_flag=True, help="Serve dask's dashboard, and print its address."),
    click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
)


@dataclass(frozen=True)
class Running:
    """Where a command's tasks run, and how much it says meanwhile."""

    workers: int | None = None
    processes: bool = False
    scheduler: str | None = None
    dashboard: bool = False
    quiet: bool = False

    @contextmanager
    def runner(self) -> Iterator["Runner"]:
        from tilereg.cli.terminal import showing_progress
        from tilereg.tiling.execution.runner import Runner
        from tilereg.tiling.execution.workers import check_workers

        if self.scheduler and (self.workers or self.processes):
            raise InputError("--workers and --processes are for a local run, and cannot go with --scheduler")
        if self.dashboard and not self.scheduler and not find_spec("bokeh"):
            raise InputError(
                '--dashboard needs the dashboard extra: run pip install ".[dashboard]" in a clone'
            )
        if not (self.scheduler or self.processes or self.dashboard):
            with showing_progress(self.quiet) as progress:
                yield Runner(progress, self.workers)
            return

        from tilereg.tiling.execution.cluster import join_cluster, local_cluster

        if self.scheduler:  # It would print tracebacks for what tilereg's own errors explain.
            for name in ("distributed", "distributed.client", "asyncio", "tornado", "tornado.application"):
                logging.getLogger(name).setLevel(logging.CRITICAL)
        cluster = (
            join_cluster(self.scheduler)
            if self.scheduler
            else local_cluster(self.workers, self.processes, self.dashboard)
        )
        with cluster as client, showing_progress(self.quiet) as progress:
            if self.dashboard:
                click.echo(f"Dashboard: {client.dashboard_link}", err=True)
            if self.scheduler:
                check_workers()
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
