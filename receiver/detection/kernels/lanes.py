"""Lanes: a short run of complex numbers that a kernel holds in vector registers.

numba vectorises loops, but it cannot keep a tile of sums in registers, which is what makes a matrix product
fast. These few operations can. They are LLVM's generic vectors, so they compile for any processor.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model


def _has_wide_registers() -> bool:
    if config.CPU_NAME or config.CPU_FEATURES is not None:
        return "+avx512f" in (config.CPU_FEATURES or "")
    return bool(binding.get_host_cpu_features().get("avx512f"))


# Five rows of sums then fill 10 of the 16 or 32 registers on x86, and 20 of the 32 on ARM.
LANES_BYTES = 128 if _has_wide_registers() else 64

Lowering = tuple[Any, Callable[..., Any]]  # a signature, and the function that emits its code
operation: Callable[[Callable[..., Lowering]], Callable[..., Any]] = intrinsic


class Lanes(types.Type):  # type: ignore[misc]
    """The numba type. Real and imaginary parts alternate, as in a NumPy array."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = LANES_BYTES * 8 // dtype.bitwidth
        self.part = ir.FloatType() if dtype == types.complex64 else ir.DoubleType()
        self.vector = ir.VectorType(self.part, 2 * self.count)
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _address(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    matrix = context.make_array(kind)(context, builder, args[0])
    row = builder.mul(args[1], builder.extract_value(matrix.strides, 0))
    start = builder.gep(builder.bitcast(matrix.data, ir.IntType(8).as_pointer()), [row])
    item = builder.gep(builder.bitcast(start, matrix.data.type), [args[2]])
    return builder.bitcast(item, Lanes(kind.dtype).vector.as_pointer())


def _shuffle(builder: Any, x: Any, y: Any, pick: Callable[[int], int]) -> Any:
    order = [pick(i) for i in range(x.type.count)]
    return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _spread(builder: Any, lanes: Lanes, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(lanes.vector, None), value, ir.IntType(32)(0))
    return _shuffle(builder, first, first, lambda _: 0)


def _fma(builder: Any, x: Any, y: Any, total: Any) -> Any:
    return builder.fadd(total, builder.fmul(x, y, flags=["contract"]), flags=["contract"])


def _negate_imaginary(builder: Any, x: Any) -> Any:
    bits = 32 if x.type.element == ir.FloatType() else 64
    words = ir.VectorType(ir.IntType(bits), x.type.count)
    signs = ir.Constant(words, [0, 1 << (bits - 1)] * (x.type.count // 2))
    return builder.bitcast(builder.xor(builder.bitcast(x, words), signs), x.type)


def _times_minus_i(builder: Any, x: Any) -> Any:
    return _negate_imaginary(builder, _shuffle(builder, x, x, lambda i: i ^ 1))


@operation
def width(_: Any, matrix: Any) -> Lowering:
    """How many of `matrix`'s numbers make one Lanes."""
    return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, Lanes(matrix.dtype).count)


@operation
def zero(_: Any, matrix: Any) -> Lowering:
    """Zeros, in the precision of `matrix`."""
    lanes = Lanes(matrix.dtype)
    return lanes(matrix), lambda *_: ir.Constant(lanes.vector, None)


@operation
def load(_: Any, matrix: Any, row: Any, column: Any) -> Lowering:
    """matrix[row, column:column + width]. A row's numbers must be adjacent. Bounds are not checked."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, matrix, args), align=4)

    return Lanes(matrix.dtype)(matrix, types.intp, types.intp), emit


@operation
def store(_: Any, matrix: Any, row: Any, column: Any, x: Any) -> Lowering:
    """matrix[row, column:column + width] = x."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, matrix, args), align=4)

    return types.void(matrix, types.intp, types.intp, Lanes(matrix.dtype)), emit


@operation
def add_scaled(_: Any, total: Any, scale: Any, x: Any) -> Lowering:
    """total + conj(scale)·x, for one complex `scale`."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        real, imag = (_spread(builder, x, part) for part in cgutils.unpack_tuple(builder, args[1], 2))
        return _fma(builder, imag, _times_minus_i(builder, args[2]), _fma(builder, real, args[2], args[0]))

    return x(x, x.dtype, x), emit


@operation
def add_parts(_: Any, total: Any, x: Any, y: Any) -> Lowering:
    """total + (Re x·Re y + i·Im x·Im y), lane by lane. The two parts of the product add up to Re(conj(x)·y)."""
    return x(x, x, x), lambda _, builder, __, args: _fma(builder, args[1], args[2], args[0])


@operation
def plus(_: Any, x: Any, y: Any) -> Lowering:
    """x + y."""
    return x(x, x), lambda _, builder, __, args: builder.fadd(*args)


@operation
def minus(_: Any, x: Any, y: Any) -> Lowering:
    """x - y."""
    return x(x, x), lambda _, builder, __, args: builder.fsub(*args)


@operation
def larger(_: Any, x: Any, y: Any) -> Lowering:
    """The larger of each real part, and of each imaginary part."""
    return x(x, x), lambda _, builder, __, args: builder.select(builder.fcmp_ordered(">", *args), *args)


@operation
def times_minus_i(_: Any, x: Any) -> Lowering:
    """-i·x."""
    return x(x), lambda _, builder, __, args: _times_minus_i(builder, args[0])


@operation
def sum_parts(_: Any, x: Any) -> Lowering:
    """The sum of all real and imaginary parts."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        total, distance = args[0], x.count
        while distance:
            total = builder.fadd(total, _shuffle(builder, total, total, distance.__xor__))
            distance //= 2
        first = builder.extract_element(total, ir.IntType(32)(0))
        return context.cast(builder, first, x.dtype.underlying_float, types.float64)

    return types.float64(x), emit


@operation
def conjugate(_: Any, x: Any) -> Lowering:
    """conj(x)."""
    return x(x), lambda _, builder, __, args: _negate_imaginary(builder, args[0])


@operation
def repeat(_: Any, matrix: Any, row: Any, column: Any) -> Lowering:
    """matrix[row, column], in every lane."""
    lanes = Lanes(matrix.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, matrix, args), ir.VectorType(lanes.part, 2).as_pointer()
        )
        pair = builder.load(address, align=4)
        order = ir.Constant(ir.VectorType(ir.IntType(32), 2 * lanes.count), [0, 1] * lanes.count)
        return builder.shuffle_vector(pair, pair, order)

    return lanes(matrix, types.intp, types.intp), emit


@operation
def times_conjugate(_: Any, x: Any, y: Any) -> Lowering:
    """x·conj(y), lane by lane."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        x, y = args
        real, imag = _shuffle(builder, y, y, lambda i: i & ~1), _shuffle(builder, y, y, lambda i: i | 1)
        return _fma(builder, imag, _times_minus_i(builder, x), builder.fmul(real, x, flags=["contract"]))

    return x(x, x), emit
