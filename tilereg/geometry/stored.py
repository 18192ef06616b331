"""Frozen dataclasses to JSON values and back. A class's fields and their annotations are its stored format."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache, partial
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from affine import Affine
from pydantic import ConfigDict, GetPydanticSchema, PlainValidator, TypeAdapter, ValidationInfo

from tilereg.arrays import Array

T = TypeVar("T")


class Stored:
    """Base of every geometry, sensor, terrain and correction. A field's "alias" metadata renames its key."""

    name: ClassVar[str]
    """The stored "type"."""
    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False)

    def to_dict(self) -> dict[str, Any]:
        return {"type": self.name, **fields_to_json(self)}


def fields_to_json(instance: Any) -> dict[str, Any]:
    """Return a dataclass's fields as JSON values. Checkpoints hash these, so they must not change."""
    return {
        field.metadata.get("alias", field.name): _to_json(getattr(instance, field.name))
        for field in fields(instance)
    }


def _to_json(value: Any) -> Any:
    if isinstance(value, Stored):
        return value.to_dict()
    if isinstance(value, Affine):
        return list(value.to_gdal())
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple):
        return [_to_json(item) for item in value]
    return fields_to_json(value) if is_dataclass(value) else value


# Built on first use, so that importing stays quick.
_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


def from_json(cls: type[T], stored: object, implementations: dict[Any, tuple[type[Stored], ...]]) -> T:
    """Validate and build a dataclass. `implementations` lists the classes behind each `ByType` protocol."""
    return _adapter(cls).validate_python(stored, context=implementations)


def _read_by_type(expected: Any, stored: object, info: ValidationInfo) -> Stored:
    implementations = info.context or {}
    values = dict(stored) if isinstance(stored, dict) else {}
    name = values.pop("type", None)
    for cls in implementations.get(expected, [expected]):
        if cls.name == name:
            return from_json(cls, values, implementations)
    raise ValueError(f"the type {name!r} is unknown here")


def _schema_by_type(expected: Any, handler: Any) -> Any:
    return handler.generate_schema(Annotated[Any, PlainValidator(partial(_read_by_type, expected))])


ByType = Annotated[T, GetPydanticSchema(_schema_by_type)]
"""Marks a field that holds a `Stored`, whose class is chosen by its "type"."""


def shaped(*shape: int | None) -> PlainValidator:
    """Marks a field that holds a finite float array of this shape. None is any length."""

    def validate(stored: Any) -> Array:
        array = np.array(stored, float)
        fits = array.ndim == len(shape) and all(
            n in (None, m) for n, m in zip(shape, array.shape, strict=True)
        )
        if not (fits and np.isfinite(array).all()):
            raise ValueError(f"it is not an array of numbers of shape {shape}".replace("None", "n"))
        return array

    return PlainValidator(validate)


def as_tuples(value: Any) -> Any:
    """Turn an array into nested tuples, which keep a frozen dataclass hashable and comparable."""
    return tuple(map(as_tuples, value)) if np.ndim(value) else value.item()
