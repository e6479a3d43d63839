"""Writing LLVM's assembly language. Plain text is many times quicker to build than llvmlite's tree of objects.

An address is an `i64`, and pointers are typed, so that old and new versions of LLVM read the same text.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# LLVM aligns the stack only if it has a frame pointer. Otherwise each vector that it spills straddles two cache lines.
_ATTRIBUTES = 'nounwind "frame-pointer"="all"'


class Value(NamedTuple):
    """A name or a literal: a vector of this `width`, or a scalar if that is one."""

    text: str
    dtype: np.dtype
    width: int = 1

    @property
    def type(self) -> str:
        return llvm_type(self.dtype, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def llvm_type(dtype: np.dtype, width: int = 1) -> str:
    scalar = {"b1": "i1", "f4": "float", "f8": "double"}.get(dtype.str[1:]) or f"i{8 * dtype.itemsize}"
    return scalar if width == 1 else f"<{width} x {scalar}>"


def literal(*numbers: np.generic) -> Value:
    """A scalar, or a vector of several numbers."""

    def text_of(number: np.generic) -> str:
        if isinstance(number, np.floating):  # a float32 too is written as the bits of a float64
            return f"0x{np.float64(number).view(np.uint64):016X}"
        return str(int(number) if isinstance(number, np.bool_) else number.view(f"i{number.itemsize}"))

    dtype = numbers[0].dtype
    texts = {number.tobytes(): text_of(number) for number in numbers}
    if len(numbers) == 1:
        return Value(texts[numbers[0].tobytes()], dtype)
    scalar = llvm_type(dtype)
    lanes = ", ".join(f"{scalar} {texts[number.tobytes()]}" for number in numbers)
    return Value(f"<{lanes}>", dtype, len(numbers))


def integer(number: "Value | int") -> Value:
    return number if isinstance(number, Value) else literal(np.int64(number))


class OpenLoop(NamedTuple):
    """A loop that is being written. Its `state` holds the last values after it too."""

    label: str
    state: list[Value]
    first: Sequence[Value]
    entered_from: str
    line: int  # where its phi nodes go


class Function:
    """The text of one function. `declarations` gathers what its module must hold besides."""

    def __init__(self, head: str, declarations: dict[str, str]) -> None:
        self.lines = [f"define {head} {_ATTRIBUTES} {{", "entry:"]
        self.declarations = declarations
        self._label = "entry"  # of the basic block that is being written
        self._numbers = itertools.count()

    def text(self) -> str:
        return "\n".join([*self.lines, "}"])

    def fresh(self) -> str:
        return f"v{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        """Write an instruction that has no result."""
        self.lines.append(instruction)

    def let(self, instruction: str, dtype: np.dtype, width: int = 1) -> Value:
        """Write an instruction, and give its result a new name."""
        name = "%" + self.fresh()
        self.lines.append(f"{name} = {instruction}")
        return Value(name, dtype, width)

    def begin_block(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self._label = label

    def binary(self, op: str, left: Value, right: Value | int) -> Value:
        """`op` is an instruction, or a comparison such as "icmp slt"."""
        dtype = np.dtype(bool) if "cmp " in op else left.dtype
        return self.let(f"{op} {left}, {right.text if isinstance(right, Value) else right}", dtype, left.width)

    def select(self, condition: Value, if_true: Value, if_false: Value) -> Value:
        return self.let(f"select {condition}, {if_true}, {if_false}", if_true.dtype, if_true.width)

    def call(self, name: str, args: Sequence[Value], dtype: np.dtype, width: int = 1) -> Value:
        result = llvm_type(dtype, width)
        self.declarations.setdefault(name, f"declare {result} @{name}({', '.join(arg.type for arg in args)})")
        return self.let(f"call {result} @{name}({', '.join(map(str, args))})", dtype, width)

    def splat(self, x: Value, width: int) -> Value:
        """A scalar in every lane; a vector as it is."""
        if x.width == width:
            return x
        vector = llvm_type(x.dtype, width)
        lane_zero = self.let(f"insertelement {vector} undef, {x}, i32 0", x.dtype, width)
        return self.let(f"shufflevector {lane_zero}, {vector} undef, <{width} x i32> zeroinitializer", x.dtype, width)

    def lanes(self, x: Value) -> list[Value]:
        return [x] if x.width == 1 else [self.let(f"extractelement {x}, i32 {i}", x.dtype) for i in range(x.width)]

    def vector(self, lanes: Sequence[Value]) -> Value:
        if len(lanes) == 1:
            return lanes[0]
        filled = Value("undef", lanes[0].dtype, len(lanes))
        for i, lane in enumerate(lanes):
            filled = self.let(f"insertelement {filled}, {lane}, i32 {i}", filled.dtype, filled.width)
        return filled

    def offset(self, address: Value, index: Value | int, stride: Value | int = 1) -> Value:
        """address + index·stride."""
        return self.binary("add", address, self.binary("mul", integer(index), stride))

    def constant_bytes(self, data: bytes) -> Value:
        """The address of a constant of the module."""
        name = f"table.{hashlib.sha256(data).hexdigest()[:16]}"
        kind = f"[{len(data)} x i8]"
        escaped = "".join(f"\\{byte:02X}" for byte in data)
        self.declarations[name] = f'@{name} = private constant {kind} c"{escaped}", align 8'
        return self.let(f"ptrtoint {kind}* @{name} to i64", np.dtype(np.int64))

    def pointer(self, address: Value, to: str) -> str:
        return f"{to}* {self.let(f'inttoptr {address} to {to}*', address.dtype).text}"

    def load(self, address: Value, dtype: np.dtype, width: int = 1) -> Value:
        loaded = llvm_type(dtype, width)
        return self.let(f"load {loaded}, {self.pointer(address, loaded)}, align 1", dtype, width)

    def store(self, x: Value, address: Value) -> None:
        self.do(f"store {x}, {self.pointer(address, x.type)}, align 1")

    def begin_loop(self, first: Sequence[Value]) -> OpenLoop:
        """Open a loop whose state starts as `first`. Write its test, `leave_unless`, its body, and then `end_loop`."""
        state = [Value("%" + self.fresh(), x.dtype, x.width) for x in first]
        loop = OpenLoop(
            label=self.fresh(), state=state, first=first, entered_from=self._label, line=len(self.lines) + 2
        )
        self.do(f"br label %{loop.label}")
        self.begin_block(loop.label)
        self.do("")  # `end_loop` puts the phi nodes here, once the next state is known
        return loop

    def leave_unless(self, condition: Value, loop: OpenLoop) -> None:
        self.do(f"br {condition}, label %{loop.label}.body, label %{loop.label}.end")
        self.begin_block(f"{loop.label}.body")

    def end_loop(self, loop: OpenLoop, following: Sequence[Value]) -> None:
        self.lines[loop.line] = "\n".join(
            f"{x.text} = phi {x.type} [{first.text}, %{loop.entered_from}], [{then.text}, %{self._label}]"
            for x, first, then in zip(loop.state, loop.first, following, strict=True)
        )
        self.do(f"br label %{loop.label}")
        self.begin_block(f"{loop.label}.end")

    @contextlib.contextmanager
    def counting(self, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        """`for i in range(0, stop, step)`."""
        loop = self.begin_loop([integer(0)])
        self.leave_unless(self.binary("icmp slt", loop.state[0], stop), loop)
        yield loop.state[0]
        self.end_loop(loop, [self.binary("add", loop.state[0], step)])

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = self.fresh()
        self.do(f"br {condition}, label %{label}, label %{label}.end")
        self.begin_block(label)
        yield
        self.do(f"br label %{label}.end")
        self.begin_block(f"{label}.end")

    def return_now(self, x: Value) -> None:
        """Return from inside a block; what follows there is never reached."""
        self.do(f"ret {x}")
        self.begin_block(self.fresh())
