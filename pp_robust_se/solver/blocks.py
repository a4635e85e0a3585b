"""2×2 blocks and pairs of numbers as values in kernels, with numpy's `@`, `+`, `-`, `*` and `.T`.

In Python they are small arrays. Compiled, each is one vector register, so a product of two blocks
takes two instructions and not eight. The rest of this file tells numba how.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

from ..arrays import Floats

Index = int | np.integer
Register = Any  # a block or a pair


def block(array: Floats, k: Index) -> Register:
    """Number k of those that lie in the array, row by row."""
    return array.reshape(-1, 2, 2)[k].copy()


def pair(array: Floats, k: Index) -> Register:
    return array.reshape(-1, 2)[k].copy()


def store(array: Floats, k: Index, value: Register) -> None:
    array.reshape(-1, *value.shape)[k] = value


def add(array: Floats, k: Index, value: Register) -> None:
    array.reshape(-1, *value.shape)[k] += value


def subtract(array: Floats, k: Index, value: Register) -> None:
    array.reshape(-1, *value.shape)[k] -= value


def outer(left: Register, right: Register) -> Register:
    return np.outer(left, right)


def zero_pair() -> Register:
    return np.zeros(2)


class _Register(types.Type):
    def __init__(self, size: int) -> None:
        self.size, self.vector = size, ir.VectorType(ir.DoubleType(), size)
        super().__init__(f"pp_robust_se.register{size}")


@extending.register_model(_Register)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, register: _Register) -> None:
        super().__init__(manager, register, register.vector)


_BLOCK, _PAIR, _FUSED = _Register(4), _Register(2), ("contract",)


def _define(function: Any, arguments: tuple, result: Callable, emit: Callable) -> None:
    """For these classes of arguments: the `result` type, and how to `emit` the instructions."""

    def typer(*given: Any) -> Any:
        fits = all(
            isinstance(argument, kind) for argument, kind in zip(given, arguments, strict=True)
        )
        is_packed = all(getattr(argument, "layout", "C") == "C" for argument in given)
        return result(*given) if fits and is_packed else None

    # numba reads the number of arguments from the signature.
    typers = [lambda: typer(), None, lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)]
    extending.type_callable(function)(lambda _: typers[len(arguments)])

    @extending.lower_builtin(function, *arguments)
    def lower(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        operands = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.intp)
            if isinstance(kind, types.Integer)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        emitted = emit(builder, *operands)
        return context.get_dummy_value() if signature.return_type == types.none else emitted


def _pick(builder: Any, value: Any, *lanes: int) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(value, value, mask)


def _address(builder: Any, data: Any, k: Any, vector: Any) -> Any:
    first = builder.gep(data, [builder.mul(k, k.type(vector.count))])
    return builder.bitcast(first, vector.as_pointer())


def _loading(vector: Any) -> Callable:
    return lambda builder, data, k: builder.load(_address(builder, data, k, vector), align=8)


def _storing(combine: Callable | None) -> Callable:
    def emit(builder: Any, data: Any, k: Any, value: Any) -> None:
        address = _address(builder, data, k, value.type)
        if combine:
            value = combine(builder, builder.load(address, align=8), value, flags=_FUSED)
        builder.store(value, address, align=8)

    return emit


def _matmul(builder: Any, a: Any, b: Any) -> Any:
    """A pair is a row on the left, and a column on the right."""
    rows, columns = a.type.count // 2, b.type.count // 2
    cells = [(i, j) for i in range(rows) for j in range(columns)]
    terms = [
        builder.fmul(
            _pick(builder, a, *(2 * i + k for i, _ in cells)),
            _pick(builder, b, *(columns * k + j for _, j in cells)),
            flags=_FUSED,
        )
        for k in range(2)
    ]
    total = builder.fadd(*terms, flags=_FUSED)
    return total if len(cells) > 1 else builder.extract_element(total, ir.IntType(32)(0))


def _scaled(builder: Any, factor: Any, value: Any) -> Any:
    first = builder.insert_element(value, factor, ir.IntType(32)(0))
    return builder.fmul(_pick(builder, first, *[0] * value.type.count), value, flags=_FUSED)


def _outer(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(_pick(builder, a, 0, 0, 1, 1), _pick(builder, b, 0, 1, 0, 1), flags=_FUSED)


def _define_all() -> None:
    place, two = (types.Array, types.Integer), (_Register, _Register)
    for load, kind in ((block, _BLOCK), (pair, _PAIR)):
        _define(load, place, lambda *_, kind=kind: kind, _loading(kind.vector))
    _define(zero_pair, (), lambda: _PAIR, lambda _: _PAIR.vector(None))
    for write, combine in ((store, None), (add, ir.IRBuilder.fadd), (subtract, ir.IRBuilder.fsub)):
        _define(write, (*place, _Register), lambda *_: types.none, _storing(combine))
    for name, combine in (("add", ir.IRBuilder.fadd), ("sub", ir.IRBuilder.fsub)):
        for function in (getattr(operator, name), getattr(operator, "i" + name)):
            _define(
                function,
                two,
                lambda a, b: a if a == b else None,
                lambda builder, a, b, combine=combine: combine(builder, a, b, flags=_FUSED),
            )
    by_size = {16: _BLOCK, 8: _PAIR, 4: types.float64}
    _define(operator.matmul, two, lambda a, b: by_size[a.size * b.size], _matmul)
    _define(operator.mul, (types.Float, _Register), lambda _, register: register, _scaled)
    _define(outer, two, lambda *_: _BLOCK, _outer)


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    key = _BLOCK

    def resolve_T(self, _: _Register) -> _Register:
        return _BLOCK


@extending.lower_getattr(_Register, "T")
def _transposed(context: Any, builder: Any, kind: _Register, value: Any) -> Any:
    return _pick(builder, value, 0, 2, 1, 3)


_define_all()
