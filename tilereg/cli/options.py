"""Options that commands share. Those for the settings are made from the settings' own fields."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from tilereg.settings import Settings

Command = TypeVar("Command", bound=Callable[..., Any])


def setting_options(command: Command) -> Command:
    """A flag that is not given is None, so that a settings file can show through."""
    for name, field in reversed(Settings.model_fields.items()):
        default = "" if field.default is None else f"  [default: {field.default}]"
        flag = f"--{name.replace('_', '-')}"
        command = click.option(flag, type=_type_of(field), help=f"{field.description}{default}")(command)
    return command


def _type_of(field: FieldInfo) -> Any:
    if get_origin(field.annotation) is Literal:
        return click.Choice(get_args(field.annotation), case_sensitive=False)
    return next(kind for kind in get_args(field.annotation) or [field.annotation] if kind is not type(None))


def running_options(command: Command) -> Command:
    options = (
        click.option("--overwrite", is_flag=True, help="Replace an earlier, different result."),
        click.option(
            "--workers",
            type=click.IntRange(1, 1024),
            metavar="N",
            help="Tasks to run at once on a local cluster.  [default: one a core]",
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Join this dask scheduler instead."),
        click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors."),
    )
    for option in reversed(options):
        command = option(command)
    return command
