"""Sixteen single-precision complex numbers as one Numba value, so that scalar-looking code runs sixteen FFTs at once.

In memory a row is 16 real parts followed by 16 imaginary parts. LLVM maps the vectors onto whatever the CPU has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
ROW = 2 * WIDTH
"""The numbers in a row."""

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSE = ("contract",)

_LanesType = type("LanesType", (types.Type,), {"__module__": __name__, "__qualname__": "_LanesType"})
_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _PAIR))


def _split(builder: Any, value: Any) -> list[Any]:
    """The real and imaginary vectors of a Lanes value, or of a complex64 scalar repeated in every lane."""
    parts = [builder.extract_value(value, i) for i in range(2)]
    if value.type == _PAIR:
        return parts
    blank, first = ir.Constant(_VECTOR, None), ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    return [builder.shuffle_vector(builder.insert_element(blank, p, ir.IntType(32)(0)), blank, first) for p in parts]


def _join(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(ir.Constant(_PAIR, None), real, 0), imaginary, 1)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vectors: int, offset: int = 0) -> Any:
    """Where vector `offset` of row arguments[1] lies in the array arguments[0], whose rows hold `vectors` vectors."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = builder.add(builder.mul(arguments[1], arguments[1].type(vectors)), arguments[1].type(offset))
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index], source_etype=_VECTOR)


def _load(_: Any, rows: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = [_address(context, builder, signature, arguments, 2, i) for i in range(2)]
        return _join(builder, *(builder.load(address, align=4, typ=_VECTOR) for address in addresses))

    return _LANES(rows, types.intp), generate


def _store(_: Any, rows: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for i, part in enumerate(_split(builder, arguments[2])):
            builder.store(part, _address(context, builder, signature, arguments, 2, i), align=4)

    return types.void(rows, types.intp, _LANES), generate


def _store_power(_: Any, rows: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        squares = [builder.fmul(part, part, flags=_FUSE) for part in _split(builder, arguments[2])]
        builder.store(builder.fadd(*squares, flags=_FUSE), _address(context, builder, signature, arguments, 1), align=4)

    return types.void(rows, types.intp, _LANES), generate


def _times_minus_j(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = _split(builder, arguments[0])
        return _join(builder, imaginary, builder.fneg(real))

    return _LANES(_LANES), generate


def _conjugate(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, imaginary = _split(builder, arguments[0])
        return _join(builder, real, builder.fneg(imaginary))

    return _LANES(_LANES), generate


def _zero(_: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_PAIR, None)


conjugate = intrinsic(_conjugate)
zero = intrinsic(_zero)
load = intrinsic(_load)
store = intrinsic(_store)
store_power = intrinsic(_store_power)
times_minus_j = intrinsic(_times_minus_j)


def _define(symbol: Any, formula: Callable[..., tuple[Any, Any]]) -> None:
    """Give Lanes an operator, from its formula for (a + jb) ∘ (c + jd)."""

    def typed(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _join(builder, *formula(builder, *_split(builder, arguments[0]), *_split(builder, arguments[1])))

        return _LANES(left, right), generate

    apply = intrinsic(typed)

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the same signature as the lambda's
        return (lambda left, right: apply(left, right)) if left == _LANES and right in (_LANES, types.c8) else None

    overload(symbol)(choose)


def _product(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    ac, bd, ad, bc = (builder.fmul(*pair, flags=_FUSE) for pair in ((a, c), (b, d), (a, d), (b, c)))
    return builder.fsub(ac, bd, flags=_FUSE), builder.fadd(ad, bc, flags=_FUSE)


_define(operator.add, lambda builder, a, b, c, d: (builder.fadd(a, c), builder.fadd(b, d)))
_define(operator.sub, lambda builder, a, b, c, d: (builder.fsub(a, c), builder.fsub(b, d)))
_define(operator.mul, _product)
