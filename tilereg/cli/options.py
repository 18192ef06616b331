"""The settings as options, made from the settings' own fields."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar, get_args, get_origin

import click

from tilereg.settings import Settings

Command = TypeVar("Command", bound=Callable[..., Any])


def setting_options(command: Command, names: Sequence[str] = tuple(Settings.model_fields)) -> Command:
    """A flag that is not given is None, so that a settings file can show through."""
    for name in reversed(names):
        field = Settings.model_fields[name]
        default = "" if field.default in (None, ()) else f"  [default: {str(field.default).lower()}]"
        flag, kinds = name.replace("_", "-"), _kinds(field.annotation)
        details: dict[str, Any] = {"type": kinds[0], "multiple": get_origin(field.annotation) is tuple}
        if kinds == [bool]:
            flag, details = f"{flag}/--no-{flag}", {"default": None}
        elif isinstance(kinds[0], str):
            details["type"] = click.Choice(kinds, case_sensitive=False)
        elif name.endswith("bounds"):
            details = {"type": float, "nargs": 4, "metavar": "L B R T"}
        elif kinds == [int, str]:
            details = {"metavar": "BAND"}
        elif kinds == [str]:
            details["metavar"] = "URL" if name.endswith("url") else "PATH"
        command = click.option(f"--{flag}", help=f"{field.description}{default}", **details)(command)
    return command


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, ())}


def _kinds(annotation: Any) -> list[Any]:
    """The plain types, or the words to choose from, within an annotation."""
    parts = get_args(annotation)[:1] if get_origin(annotation) in (Annotated, tuple) else get_args(annotation)
    if not parts:
        return [] if annotation is type(None) else [annotation]
    return [kind for part in parts for kind in _kinds(part)]
