"""Teaching Numba a vector type and its operators. `simd.py` has the functions that kernels use."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.misc import VarArg
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

_FAST = ["contract", "nnan", "nsz"]


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


class Argument(NamedTuple):
    """Numba's type and LLVM's value."""

    type: Any
    value: Any


class Code:
    """Emits one call's instructions. `result` is the call's type."""

    def __init__(self, context: Any, builder: Any, result: Any) -> None:
        self.context = context
        self.builder = builder
        self.result = result

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.context.codegen().magic_tuple()[2].split(",")

    def machine_type(self, kind: Any) -> Any:
        return self.context.get_value_type(kind)

    def as_vector(self, argument: Argument, vector: Vector) -> Any:
        """A vector as it is, or a number in every lane."""
        if isinstance(argument.type, Vector):
            return argument.value
        number = self.context.cast(self.builder, argument.value, argument.type, vector.dtype)
        first = self.builder.insert_element(self.machine_type(vector)(None), number, cgutils.int32_t(0))
        return self.shuffle(first, first, [0] * vector.lanes)

    def shuffle(self, first: Any, second: Any, order: Iterable[int]) -> Any:
        places = list(order)
        return self.builder.shuffle_vector(first, second, ir.VectorType(cgutils.int32_t, len(places))(places))

    def compare(self, relation: str, vector: Vector, first: Any, second: Any) -> Any:
        if isinstance(vector.dtype, types.Float):
            return self.builder.fcmp_ordered(relation, first, second, flags=_FAST)
        compare = self.builder.icmp_signed if vector.dtype.signed else self.builder.icmp_unsigned
        return compare(relation, first, second)

    def numbers_in(self, vector: Argument) -> list[Argument]:
        """Go through memory, which takes half the operations. The empty assembly keeps LLVM from undoing that."""
        place = cgutils.alloca_once_value(self.builder, vector.value)
        self.builder.asm(ir.FunctionType(ir.VoidType(), [place.type]), "", "r,~{memory}", [place], side_effect=True)
        first = self.builder.bitcast(place, vector.value.type.element.as_pointer())
        places = [self.builder.gep(first, [cgutils.int32_t(lane)]) for lane in range(vector.type.lanes)]
        return [Argument(vector.type.dtype, self.builder.load(it)) for it in places]

    def call(self, intrinsic: str, result: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(result, [it.type for it in operands])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, intrinsic), operands)

    def span(self, array: Argument, index: Argument, count: Any) -> Any:
        """Return the address of the first of `count` elements."""
        assert (array.type.ndim, array.type.layout) == (1, "C")
        view = self.context.make_array(array.type)(self.context, self.builder, array.value)
        first = self.context.cast(self.builder, index.value, index.type, types.intp)
        if self.context.enable_boundscheck:
            with self.builder.if_then(self.builder.icmp_signed("!=", count, count.type(0))):
                for place in (first, self.builder.add(first, self.builder.sub(count, count.type(1)))):
                    cgutils.do_boundscheck(self.context, self.builder, place, view.nitems)
        return self.builder.gep(view.data, [first])

    def address(self, array: Argument, index: Argument, lanes: int | None = None) -> Any:
        """Of an element, or of a vector that starts there."""
        pointer = self.span(array, index, cgutils.intp_t(lanes or 1))
        if lanes is None:
            return pointer
        return self.builder.bitcast(pointer, self.machine_type(Vector(array.type.dtype, lanes)).as_pointer())


def natively(function: Callable[..., Any], result_of: Callable[..., Any], *patterns: tuple) -> Callable[[Any], Any]:
    """Decorates the emitter of what kernels run in place of `function`.

    Args:
        result_of: The result's type, from those of the arguments; None if they do not suit.
        patterns: The argument types that this is for. By default, any.
    """

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, _: Any) -> Any:
            result = result_of(*arguments)
            return None if result is None else signature(result, *arguments)

    infer_global(function, types.Function(Typing))

    def register(emit: Any) -> Any:
        def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
            return emit(Code(context, builder, call.return_type), *map(Argument, call.args, values))

        for pattern in patterns or [(VarArg(types.Any),)]:
            lower_builtin(function, *pattern)(lower)
        return emit

    return register


_OPERANDS = (Vector, Vector), (Vector, types.Number), (types.Number, Vector)


def _common(first: Any, second: Any) -> Vector | None:
    """The type of an operator's operands, if they are two like vectors, or a vector and a number."""
    vectors = {it for it in (first, second) if not isinstance(it, types.Number)}
    return vector if len(vectors) == 1 and isinstance(vector := vectors.pop(), Vector) else None


def _define_arithmetic(name: str, integer: str | None, real: str | None = None) -> None:
    def emit(code: Code, first: Argument, second: Argument) -> Any:
        operands = code.as_vector(first, code.result), code.as_vector(second, code.result)
        if isinstance(code.result.dtype, types.Float):
            return getattr(code.builder, str(real))(*operands, flags=_FAST)
        is_logical = integer == "ashr" and not code.result.dtype.signed
        return getattr(code.builder, "lshr" if is_logical else str(integer))(*operands)

    for function in (getattr(operator, name), getattr(operator, "i" + name.rstrip("_"))):
        natively(function, _common, *_OPERANDS)(emit)


def _define_comparison(name: str, relation: str) -> None:
    def mask_of(first: Any, second: Any) -> Vector | None:
        vector = _common(first, second)
        return None if vector is None else Vector(types.boolean, vector.lanes)

    @natively(getattr(operator, name), mask_of, *_OPERANDS)
    def _(code: Code, first: Argument, second: Argument) -> Any:
        vector = _common(first.type, second.type)
        assert vector is not None
        return code.compare(relation, vector, code.as_vector(first, vector), code.as_vector(second, vector))


for _names in (
    ("add", "add", "fadd"),
    ("sub", "sub", "fsub"),
    ("mul", "mul", "fmul"),
    ("truediv", None, "fdiv"),
    ("and_", "and_"),
    ("or_", "or_"),
    ("xor", "xor"),
    ("lshift", "shl"),
    ("rshift", "ashr"),
):
    _define_arithmetic(*_names)
for _name, _relation in {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}.items():
    _define_comparison(_name, _relation)
