"""Eight complex numbers as one value in a kernel, which the compiler keeps in vector registers.

numba vectorises only long, plain loops, and a Fourier transform has none. These operations exist only inside
kernels, and check no bounds. They work on a strip: a contiguous float32 (2, rows, 8) array, real parts first.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_QUAD = ir.VectorType(ir.FloatType(), 4)
_FUSED = ("contract",)
_STRIP = types.Array(types.float32, 3, "C")

_Typed = tuple[Any, Callable[..., Any]]
"""An intrinsic's signature, and the function that generates its code."""
# numba's own annotation keeps the first argument, which callers do not pass.
intrinsic: Callable[[Callable[..., _Typed]], Any] = extending.intrinsic


class _LanesType(types.Type):
    pass


_LANES = _LanesType("ComplexLanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


@intrinsic
def load(typing: Any, strip: Any, row: Any) -> _Typed:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        strip, row = arguments
        places = (_address(context, builder, strip, row, part, _VECTOR) for part in range(2))
        return _joined(builder, *(builder.load(place, align=4) for place in places))

    return _LANES(_STRIP, types.intp), generate


@intrinsic
def store(typing: Any, strip: Any, row: Any, lanes: Any) -> _Typed:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        strip, row, lanes = arguments
        for part, values in enumerate(_parts(builder, lanes)):
            builder.store(values, _address(context, builder, strip, row, part, _VECTOR), align=4)

    return types.void(_STRIP, types.intp, _LANES), generate


@intrinsic
def transpose(typing: Any, source: Any, source_row: Any, target: Any, target_row: Any) -> _Typed:
    """Copy eight rows of one strip to eight of another, with rows and lanes exchanged."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def quad(place: Any, part: int, row: int, lane: int) -> Any:
            strip, first_row = place
            return _address(context, builder, strip, first_row, part, _QUAD, row * LANES + lane)

        # Shuffles within four values are quick on every processor.
        for part, row, lane in product(range(2), (0, 4), (0, 4)):
            a, b, c, d = (builder.load(quad(arguments[:2], part, row + k, lane), align=4) for k in range(4))
            for _ in range(2):
                a, b, c, d = *_interleaved(builder, a, c), *_interleaved(builder, b, d)
            for k, values in enumerate((a, b, c, d)):
                builder.store(values, quad(arguments[2:], part, lane + k, row), align=4)

    return types.void(_STRIP, types.intp, _STRIP, types.intp), generate


@intrinsic
def times_i(typing: Any, lanes: Any) -> _Typed:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = _parts(builder, arguments[0])
        return _joined(builder, builder.fneg(imaginary), real)

    return _LANES(_LANES), generate


@intrinsic
def _scaled(typing: Any, lanes: Any, factor: Any) -> _Typed:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[1], ir.IntType(32)(0))
        factors = _shuffled(builder, first, first, [0] * LANES)
        scaled = (builder.fmul(part, factors, flags=_FUSED) for part in _parts(builder, arguments[0]))
        return _joined(builder, *scaled)

    return _LANES(_LANES, types.float32), generate


def _define_by_parts(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def by_parts(typing: Any, first: Any, second: Any) -> _Typed:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(*(_parts(builder, lanes) for lanes in arguments), strict=True)
            return _joined(builder, *(getattr(builder, instruction)(*pair, flags=_FUSED) for pair in pairs))

        return _LANES(_LANES, _LANES), generate

    overload(operation)(lambda a, b: (lambda a, b: by_parts(a, b)) if a == b == _LANES else None)


_define_by_parts(operator.add, "fadd")
_define_by_parts(operator.sub, "fsub")


@overload(operator.mul)
def _multiply(a, b):  # type: ignore[no-untyped-def]  # numba wants the signature of the function returned.
    """Lanes times one complex number."""
    return (lambda a, b: _scaled(a, b.real) + _scaled(times_i(a), b.imag)) if a == _LANES else None


def _address(context: Any, builder: Any, strip: Any, row: Any, part: int, kind: Any, further: int = 0) -> Any:
    """Where a row's real (0) or imaginary (1) part starts, and so many values `further`."""
    array, number = context.make_array(_STRIP)(context, builder, strip), row.type
    rows = builder.add(row, builder.mul(builder.extract_value(array.shape, 1), number(part)))
    index = builder.add(builder.mul(rows, number(LANES)), number(further))
    return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())


def _parts(builder: Any, lanes: Any) -> tuple[Any, Any]:
    return builder.extract_value(lanes, 0), builder.extract_value(lanes, 1)


def _joined(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(None), real, 0), imaginary, 1)


def _interleaved(builder: Any, first: Any, second: Any) -> tuple[Any, Any]:
    return _shuffled(builder, first, second, [0, 4, 1, 5]), _shuffled(builder, first, second, [2, 6, 3, 7])


def _shuffled(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(places))(places))
