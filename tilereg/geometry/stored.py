"""Frozen dataclasses of numbers, to and from JSON values."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any


def as_json(model: Any) -> dict[str, Any]:
    """Return a dataclass's fields, with lists for tuples. A field that has `to_dict` is asked for it."""
    return {field.name: _listed(getattr(model, field.name)) for field in fields(model)}


def as_fields(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `as_json` for numbers and nested lists of them."""
    return {name: as_tuples(value) for name, value in stored.items()}


def as_tuples(value: Any) -> Any:
    """Turn nested lists into tuples, which keep a frozen dataclass hashable and comparable."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def _listed(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_listed(item) for item in value]
    return value.to_dict() if hasattr(value, "to_dict") else value
