"""Writes one function in LLVM's assembly language, and compiles it for this processor."""

import ctypes
import itertools
import os
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, Self, TypeVar

BYTES = 64  # of a vector: the widest register. LLVM splits it for narrower ones.
# (first, last, arguments): the form of task that torch's thread pool takes.
TASK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_char_p)


@dataclass(frozen=True)
class Index:
    """A 64-bit integer: a size, a position or an address."""

    code: "Code"
    name: str
    depth: int = 0  # the number of loops around its definition

    def _with(self, operation: str, other: "Index | int") -> "Index":
        other = self.code.index(other)
        depth = max(self.depth, other.depth)
        name = self.code.value(f"{operation} i64 {self.name}, {other.name}", depth)
        return Index(self.code, name, depth)

    def __add__(self, other: "Index | int") -> "Index":
        return self._with("add", other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._with("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._with("mul", other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        return self._with("udiv", other)

    def __mod__(self, other: "Index | int") -> "Index":
        return self._with("urem", other)

    def at_most(self, other: "Index | int") -> "Index":
        less, limit = self._with("icmp slt", other), self.code.index(other)
        choice = f"select i1 {less.name}, i64 {self.name}, i64 {limit.name}"
        return Index(self.code, self.code.value(choice, less.depth), less.depth)


class Carried(Protocol):
    """A value that one turn of a loop can hand to the next."""

    name: str

    @property
    def type(self) -> str: ...

    def renamed(self, name: str, depth: int) -> Self: ...


C = TypeVar("C", bound=Carried)


class Kernel:
    """Compiled code, which works on the samples from `first` up to `last`."""

    def __init__(self, engine: Any, arguments: dict[str, str]) -> None:
        self.engine = engine  # which owns the code's memory
        self.address = engine.get_function_address("task")
        self.call, self.names = TASK(self.address), list(arguments)
        self.layout = struct.Struct("".join(arguments.values()))

    def packed(self, arguments: dict[str, Any]) -> bytes:
        return self.layout.pack(*[arguments[name] for name in self.names])


class Code:
    """A value is computed outside every loop that it does not depend on.

    That and the explicit vectors leave nothing for LLVM's optimiser, which would take seconds.
    """

    def __init__(self, itemsize: int) -> None:
        self.itemsize = itemsize  # of a real number
        self.first, self.last = Index(self, "%first"), Index(self, "%last")
        self._scopes: list[list[str]] = [[]]
        self._numbers = itertools.count()
        self._arguments: dict[str, str] = {}
        self._declarations: dict[str, None] = {}

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    def index(self, value: Index | int) -> Index:
        return value if isinstance(value, Index) else Index(self, str(value))

    def value(self, instruction: str, depth: int = -1) -> str:
        """The name of the instruction's result. By default it goes in the innermost loop."""
        name = f"%v{next(self._numbers)}"
        self._scopes[depth].append(f"{name} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self._scopes[-1].append(instruction)

    def call(self, result: str, intrinsic: str, *arguments: tuple[str, str]) -> str:
        """What follows `call`, for arguments that are pairs of a type and a name."""
        types = ", ".join(kind for kind, _ in arguments)
        self._declarations[f"declare {result} @llvm.{intrinsic}({types})"] = None
        return f"{result} @llvm.{intrinsic}({', '.join(map(' '.join, arguments))})"

    def load(self, kind: str, address: Index, depth: int = -1) -> str:
        pointer = self.value(f"inttoptr i64 {address.name} to {kind}*", depth)
        return self.value(f"load {kind}, {kind}* {pointer}, align 4", depth)

    def store(self, kind: str, address: Index, name: str) -> None:
        pointer = self.value(f"inttoptr i64 {address.name} to {kind}*")
        self.do(f"store {kind} {name}, {kind}* {pointer}, align 4")

    def index_at(self, address: Index) -> Index:
        return Index(self, self.load("i64", address, address.depth), address.depth)

    def scratch(self, vectors: int) -> Index:
        """The address of room on the stack."""
        kind = f"[{vectors * BYTES} x i8]"
        pointer = self.value(f"alloca {kind}, align {BYTES}", 0)
        return Index(self, self.value(f"ptrtoint {kind}* {pointer} to i64", 0))

    def argument(self, name: str, form: str = "q") -> Index:
        """Where the caller's integer ("q") or double ("d") of that name lies."""
        self._arguments.setdefault(name, form)
        return Index(self, "%arguments") + 8 * list(self._arguments).index(name)

    def __getitem__(self, name: str) -> Index:
        return self.index_at(self.argument(name))

    # What `derivatives` watches. Plain code only does as it is told.

    def read(self, row: Any, place: Any) -> Any:
        return row.load(place)

    def write(self, row: Any, place: Any, values: Any) -> None:
        row.store(place, values)

    def derived(self, value: Any, *operands: Any) -> None:
        """`value` was made from these, each paired with the chain rule's step back to it."""

    def limit_gradient(self, values: Sequence[Any]) -> None:
        """In each lane, the gradient of `values` is to be finite, and not too long."""

    def loop(
        self,
        start: Index | int,
        stop: Index | int,
        step: int,
        body: Callable[..., Sequence[C] | None],
        carried: Sequence[C] = (),
    ) -> list[C]:
        """`for i in range(start, stop, step): carried = body(i, *carried)`, which adds to them."""
        at, depth = f"loop{next(self._numbers)}", self.depth
        names = [f"%{at}.{n}" for n in range(len(carried))]
        self._scopes.append([])
        inside = (value.renamed(name, depth + 1) for value, name in zip(carried, names))
        following = body(Index(self, f"%{at}.i", depth + 1), *inside) or ()
        lines = self._scopes.pop()
        self._scopes[-1] += [
            f"br label %{at}.before\n{at}.before:\nbr label %{at}\n{at}:",
            f"%{at}.i = phi i64 [{self.index(start).name}, %{at}.before], [%{at}.next, %{at}.end]",
            *(
                f"{name} = phi {old.type} [{old.name}, %{at}.before], [{new.name}, %{at}.end]"
                for name, old, new in zip(names, carried, following, strict=True)
            ),
            f"%{at}.more = icmp slt i64 %{at}.i, {self.index(stop).name}",
            f"br i1 %{at}.more, label %{at}.body, label %{at}.after\n{at}.body:",
            *lines,
            f"br label %{at}.end\n{at}.end:",
            f"%{at}.next = add i64 %{at}.i, {step}\nbr label %{at}\n{at}.after:",
        ]
        return [value.renamed(name, depth) for value, name in zip(carried, names)]

    def compile(self) -> Kernel:
        head = "define void @task(i64 %first, i64 %last, i64 %arguments) nounwind {"
        source = "\n".join([*self._declarations, head, *self._scopes[0], "ret void\n}"])
        llvm = compiler()
        module = llvm.parse_assembly(source)
        module.triple = llvm.get_process_triple()
        module.verify()
        machine = llvm.Target.from_triple(module.triple).create_target_machine(
            llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
        )
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return Kernel(engine, self._arguments)


@cache
def compiler() -> Any:
    """LLVM, loaded on first use. None where it is missing, or new code may not be run."""
    try:
        from llvmlite import binding

        binding.check_jit_execution()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.get_host_cpu_features()
    except (ImportError, OSError, RuntimeError):
        return None
    return binding


def has_compiler() -> bool:
    # Numba's switch turned the fast path off in release 0.1, and so it still does.
    return os.environ.get("NUMBA_DISABLE_JIT", "0") == "0" and compiler() is not None
