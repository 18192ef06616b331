"""Writes reference.md from the code: python docs/make_reference.py. A test fails while the two differ."""

import inspect
import re
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path

import click

import tilereg
from tilereg.cli import main
from tilereg.settings import PRESETS, Settings

PATH = Path(__file__).with_name("reference.md")


def reference() -> str:
    lines = ["# Reference", "", "Made from the code by `python docs/make_reference.py`.", ""]
    return "\n".join([*lines, *_commands(), *_settings(), *_python()]).rstrip() + "\n"


def _commands() -> Iterator[str]:
    yield from ("## Commands", "", _text(main.help).partition("\n\n")[2], "")
    for name, command in sorted(main.commands.items()):
        arguments = [one.human_readable_name for one in command.params if isinstance(one, click.Argument)]
        yield from (f"### `{' '.join(['tilereg', name, *arguments])}`", "", _text(command.help), "")
        options = [one for one in command.params if isinstance(one, click.Option)]
        own = [
            one
            for one in options
            if name not in ("register", "measure") or one.name not in Settings.model_fields
        ]
        yield from ("| Option | Meaning |", "| --- | --- |")
        yield from (_row(f"`{_flag(one)}`", one.help) for one in own)
        but = " but those of the warped image" * (name == "measure")
        yield from [f"| and every [setting](#settings){but} | |"] * (len(own) < len(options))
        yield ""


def _settings() -> Iterator[str]:
    yield from ("## Settings", "", _text(Settings.__doc__), "")
    yield "Each is a flag of `register`, a key of its `--config` file and of a job file, and a keyword in Python."
    yield from ("The last three spell it with underscores.", "", "| Flag | Meaning |", "| --- | --- |")
    options = {one.name: one for one in main.commands["register"].params}
    yield from (_row(f"`{_flag(options[name])}`", options[name].help) for name in Settings.model_fields)
    yield from ("", "| Preset | Sets |", "| --- | --- |")
    for name, values in PRESETS.items():
        yield _row(f"`{name}`", ", ".join(f"{key} = {str(value).lower()}" for key, value in values.items()))
    yield ""


def _python() -> Iterator[str]:
    yield from (
        "## Python",
        "",
        "These names are the whole public interface. Every submodule is internal.",
        "",
    )
    for name in tilereg.__all__:
        value = getattr(tilereg, name)
        yield from _entry("###", f"tilereg.{name}", value)
        if value in (tilereg.Measurement, tilereg.Registration, tilereg.Stack):
            for member, inner in ChainMap(*map(vars, value.__mro__)).items():
                yield from () if member.startswith("_") else _entry("####", member, inner)


def _entry(level: str, name: str, value: object) -> Iterator[str]:
    if inspect.isfunction(value):
        given = [one for one in inspect.signature(value).parameters.values() if one.name != "self"]
        name += str(inspect.Signature([one.replace(annotation=one.empty) for one in given]))
    yield from (
        f"{level} `{name}`",
        "",
        "The version." if isinstance(value, str) else _text(value.__doc__),
        "",
    )


def _flag(option: click.Option) -> str:
    value = option.metavar or option.type.name.upper()
    if isinstance(option.type, click.Choice):
        value = "{" + ",".join(map(str, option.type.choices)) + "}"
    return ", ".join(option.opts + option.secondary_opts) + ("" if option.is_flag else f" {value}")


def _row(*cells: str) -> str:
    return "| " + " | ".join(re.sub(r"\s+\[default: (.*)\]", r" Default: \1.", cell) for cell in cells) + " |"


def _text(docstring: str) -> str:
    return re.sub(r"\x08\n(.*?)(?=\n\n|\Z)", r"```\n\1\n```", inspect.cleandoc(docstring), flags=re.DOTALL)


if __name__ == "__main__":
    PATH.write_text(reference(), "utf-8")
