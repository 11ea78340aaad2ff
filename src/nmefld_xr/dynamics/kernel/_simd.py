"""Arithmetic on 16 trajectories at once, written in Python and emitted as LLVM vector code.

Operating on a `Value` computes nothing: it adds an instruction to the function that numba is
compiling. Python loops therefore unroll, and `Code.loop` makes a loop that runs. Explicit vectors
need no fast-math and leave no scalar remainder loop, so every trajectory meets the same
instructions wherever it sits in the ensemble. LLVM splits them to fit narrower hardware.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

LANES = 16
SINGLE, DOUBLE, WORD, INDEX = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
BIT = ir.IntType(1)


@dataclass(frozen=True, eq=False)
class Value:
    """A scalar or a vector. Python numbers and scalars adapt to the other operand."""

    code: "Code"
    llvm: Any
    #: A product remembers its factors, so that adding to it gives one fused multiply-add.
    factors: tuple["Value", "Value"] | None = None

    @property
    def element(self) -> Any:
        return getattr(self.llvm.type, "element", self.llvm.type)

    @property
    def is_vector(self) -> bool:
        return isinstance(self.llvm.type, ir.VectorType)

    @property
    def is_integer(self) -> bool:
        return isinstance(self.element, ir.IntType)

    def like(self, other: "Value | float") -> "Value":
        """`other` with this value's shape."""
        if not isinstance(other, Value):
            other = Value(self.code, self.element(other if self.is_integer else float(other)))
        return other.spread() if self.is_vector and not other.is_vector else other

    def spread(self, lanes: int = LANES) -> "Value":
        """A scalar in every lane."""
        empty = ir.VectorType(self.element, 1)(ir.Undefined)
        single = Value(self.code, self.code.builder.insert_element(empty, self.llvm, WORD(0)))
        return single.shuffle(single, [0] * lanes)

    def shuffle(self, other: "Value", lanes: Sequence[int]) -> "Value":
        """The given lanes of the two vectors laid end to end."""
        mask = ir.VectorType(WORD, len(lanes))(list(lanes))
        return Value(self.code, self.code.builder.shuffle_vector(self.llvm, other.llvm, mask))

    def _pair(self, other: "Value | float") -> tuple["Value", "Value"]:
        other = self.like(other)
        return other.like(self), other

    def _apply(self, on_reals: str, on_integers: str, other: "Value | float") -> "Value":
        left, right = self._pair(other)
        instruction = getattr(self.code.builder, on_integers if self.is_integer else on_reals)
        return Value(self.code, instruction(left.llvm, right.llvm))

    def _compare(self, sign: str, other: "Value | float") -> "Value":
        left, right = self._pair(other)
        builder = self.code.builder
        compare = builder.icmp_signed if self.is_integer else builder.fcmp_ordered
        return Value(self.code, compare(sign, left.llvm, right.llvm))

    def call(self, function: str, *others: "Value") -> "Value":
        """Apply one of LLVM's functions of reals, such as ``sqrt``, to a vector."""
        arguments = [self.llvm, *(self.like(other).llvm for other in others)]
        kind = self.llvm.type
        declared = cgutils.get_or_insert_function(
            self.code.builder.module,
            ir.FunctionType(kind, [kind] * len(arguments)),
            f"llvm.{function}.v{kind.count}{self.element.intrinsic_name}",
        )
        return Value(self.code, self.code.builder.call(declared, arguments))

    def __mul__(self, other: "Value | float") -> "Value":
        product = self._apply("fmul", "mul", other)
        fusable = product.is_vector and not self.is_integer
        return Value(self.code, product.llvm, self._pair(other) if fusable else None)

    def __add__(self, other: "Value | float") -> "Value":
        left, right = self._pair(other)
        for product, term in ((right, left), (left, right)):
            if product.factors:
                return product.factors[0].call("fmuladd", product.factors[1], term)
        return self._apply("fadd", "add", other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Value":
        if self.factors:
            return -self.factors[0] * self.factors[1]
        builder = self.code.builder
        return Value(self.code, (builder.neg if self.is_integer else builder.fneg)(self.llvm))

    def __sub__(self, other: "Value | float") -> "Value":
        return self + -other

    def __rsub__(self, other: float) -> "Value":
        return -self + other

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._apply("fdiv", "sdiv", other)

    def __and__(self, other: "Value | int") -> "Value":
        return self._apply("", "and_", other)

    def __or__(self, other: "Value | int") -> "Value":
        return self._apply("", "or_", other)

    def __xor__(self, other: "Value | int") -> "Value":
        return self._apply("", "xor", other)

    def __lshift__(self, bits: int) -> "Value":
        return self._apply("", "shl", bits)

    def __rshift__(self, bits: int) -> "Value":
        """A shift that fills with zeros."""
        return self._apply("", "lshr", bits)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __lt__(self, other: "Value | float") -> "Value":
        return self._compare("<", other)

    def __le__(self, other: "Value | float") -> "Value":
        return self._compare("<=", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self._compare(">", other)

    def __ge__(self, other: "Value | float") -> "Value":
        return self._compare(">=", other)

    def equals(self, other: "Value | float") -> "Value":
        return self._compare("==", other)

    def select(self, chosen: "Value", otherwise: "Value | float") -> "Value":
        """`chosen` where this mask holds, and `otherwise` elsewhere."""
        chosen = self.like(chosen)
        return Value(
            self.code, self.code.builder.select(self.llvm, chosen.llvm, chosen.like(otherwise).llvm)
        )

    def blend(self, chosen: "Value", otherwise: "Value") -> "Value":
        """As `select`, but LLVM cannot make it a masked store, which is slow on AMD's cores."""
        return self.select(chosen, otherwise.frozen()).frozen()

    def rounded(self) -> "Value":
        """A product that later sums take as it is, and do not fuse with."""
        return Value(self.code, self.llvm)

    def clip(self, low: "Value | float", high: "Value | float") -> "Value":
        """The value within its bounds. NaN gives `low`."""
        raised = (self > low).select(self, low)
        return (raised < high).select(raised, high)

    def any(self) -> "Value":
        """Whether this mask holds in any lane."""
        return ~Value(self.code, self.code.builder.bitcast(self.llvm, ir.IntType(LANES))).equals(0)

    def all(self) -> "Value":
        """Whether this mask holds in every lane."""
        return ~(~self).any()

    def frozen(self) -> "Value":
        """Some number, also where LLVM leaves a conversion out of range undefined."""
        frozen = ir.Instruction(self.code.builder.block, self.llvm.type, "freeze", [self.llvm])
        self.code.builder._insert(frozen)
        return Value(self.code, frozen)

    def _shaped(self, element: Any) -> Any:
        return ir.VectorType(element, self.llvm.type.count) if self.is_vector else element

    def to(self, element: Any) -> "Value":
        """The same number in another type. Integers count as signed."""
        if element == self.element:
            return self
        if isinstance(element, ir.IntType):
            widen = "sext" if element == INDEX else "trunc"
            instruction = widen if self.is_integer else "fptosi"
        else:
            widen = "fpext" if element == DOUBLE else "fptrunc"
            instruction = "sitofp" if self.is_integer else widen
        convert = getattr(self.code.builder, instruction)
        return Value(self.code, convert(self.llvm, self._shaped(element)))

    def bits_as(self, element: Any) -> "Value":
        """The same bits in another type."""
        return Value(self.code, self.code.builder.bitcast(self.llvm, self._shaped(element)))


@dataclass(frozen=True)
class Memory:
    """An array whose items are `width` consecutive numbers: a vector, or with 1 a scalar."""

    code: "Code"
    pointer: Any
    element: Any
    width: int = LANES

    def _address(self, index: Value | int) -> Any:
        first = index * self.width
        offset = first.llvm if isinstance(first, Value) else INDEX(first)
        return self.code.builder.gep(self.pointer, [offset])

    def _item(self, index: Value | int) -> Any:
        kind = self.element if self.width == 1 else ir.VectorType(self.element, self.width)
        return self.code.builder.bitcast(self._address(index), kind.as_pointer())

    def __add__(self, index: Value | int) -> "Memory":
        """The array from item `index` on."""
        return Memory(self.code, self._address(index), self.element, self.width)

    def __getitem__(self, index: Value | int) -> Value:
        return Value(self.code, self.code.builder.load(self._item(index), align=4))

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self.code.builder.store(value.llvm, self._item(index), align=4)

    def by(self, width: int) -> "Memory":
        """The same numbers in items of another width."""
        return Memory(self.code, self.pointer, self.element, width)


@dataclass(frozen=True)
class Code:
    """The function being compiled."""

    builder: Any

    def constant(self, number: float, element: Any) -> Value:
        """A vector with `number` in every lane."""
        return Value(self, element(number)).spread()

    def variables(self, values: Sequence[Value]) -> Memory:
        """Vectors that change in a loop. LLVM keeps them in registers."""
        element = values[0].element
        pointer = cgutils.alloca_once(self.builder, element, size=LANES * len(values))
        memory = Memory(self, pointer, element)
        for index, value in enumerate(values):
            memory[index] = value
        return memory

    @contextmanager
    def loop(self, count: Value | int) -> Iterator[Value]:
        """Repeat the body for the indices from 0 to `count` − 1."""
        stop = count.llvm if isinstance(count, Value) else INDEX(count)
        with cgutils.for_range(self.builder, stop) as loop:
            yield Value(self, loop.index)

    def either(self, condition: Value, likely: bool | None = None) -> Any:
        """Two contexts, of which the first runs if the scalar `condition` holds."""
        return self.builder.if_else(condition.llvm, likely=likely)

    def when(self, condition: Value, likely: bool | None = None) -> Any:
        """Run the body only if the scalar `condition` holds."""
        return self.builder.if_then(condition.llvm, likely=likely)


def dot(left: Sequence[Value], right: Sequence[Value], start: Value | None = None) -> Value:
    """`start` + Σ left·right, as a chain of fused multiply-adds."""
    products = [a * b for a, b in zip(left, right, strict=True)]
    total = products.pop(0) if start is None else start
    for product in products:
        total = total + product
    return total
