"""Elementwise NumPy code, written down as it runs and compiled by LLVM.

The operations stay as they are, in float64 and in their order, and sines come from the C library.
So the results are those of the same code on Python's floats.
"""

import ctypes
import struct
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import llvmlite.binding as llvm
import numpy as np

LANES = 4
_NUMBERS, _TRUTHS = f"<{LANES} x double>", f"<{LANES} x i1>"
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "greater": "ogt", "greater_equal": "oge"}
_COMPARISONS |= {"equal": "oeq", "not_equal": "une"}
_LOGIC = {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor"}
_FUNCTIONS = {"absolute": "fabs", "arctan2": "atan2"}
_FUNCTIONS |= {name: name for name in ("sqrt", "sin", "cos", "minimum", "maximum")}
# LLVM's one context is not safe for threads.
_compiling = threading.Lock()


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array with one entry a robot. What is done with it is added to its program."""

    def __init__(self, program: "Program", name: str, is_truth: bool) -> None:
        self.program, self.name, self.is_truth = program, name, is_truth

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return self.program.apply(ufunc.__name__, *operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        return self.program.where(*operands) if function is np.where else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("compiled code cannot branch on a robot's value: use ops.where")


class Program:
    """Straight code for `LANES` robots, which is repeated along the rows of some arrays."""

    def __init__(self) -> None:
        self._lines: dict[str, str] = {}
        self._stores: list[str] = []
        self._declarations: dict[str, None] = {}
        self._arrays: list[np.ndarray] = []

    def load(self, array: np.ndarray, row: int, is_truth: bool = False) -> Symbol:
        """A row of an array of float64 [blocks, rows, LANES], whose last axis is contiguous."""
        value = self._add(f"load {_NUMBERS}, ptr {self._address(array, row)}, align 8")
        return self.apply("not_equal", value, 0.0) if is_truth else value

    def store(self, array: np.ndarray, row: int, value: Any) -> None:
        """Stores come after all loads."""
        address = self._address(array, row)
        self._stores.append(f"store {_NUMBERS} {self._number(value)}, ptr {address}, align 8")

    def apply(self, operation: str, *operands: Any) -> Symbol:
        """By the name of NumPy's function."""
        if operation in _LOGIC:
            both = ", ".join(map(self._truth, operands))
            return self._add(f"{_LOGIC[operation]} {_TRUTHS} {both}", True)
        if operation == "power" and not isinstance(operands[1], Symbol) and operands[1] == 2:
            return self.apply("multiply", operands[0], operands[0])
        numbers = [*map(self._number, operands)]
        if operation == "negative":
            return self._add(f"fneg {_NUMBERS} {numbers[0]}")
        if operation in _ARITHMETIC:
            return self._add(f"{_ARITHMETIC[operation]} {_NUMBERS} {', '.join(numbers)}")
        if operation in _COMPARISONS:
            return self._add(
                f"fcmp {_COMPARISONS[operation]} {_NUMBERS} {', '.join(numbers)}", True
            )
        if operation not in _FUNCTIONS:
            raise TypeError(f"NumPy's {operation} cannot be compiled")
        function = f"{_NUMBERS} @llvm.{_FUNCTIONS[operation]}.v{LANES}f64"
        self._declarations[f"declare {function}({', '.join([_NUMBERS] * len(numbers))})"] = None
        return self._add(f"call {function}({', '.join(f'{_NUMBERS} {x}' for x in numbers)})")

    def where(self, condition: Any, *choices: Any) -> Symbol:
        is_truth = all(map(_is_truth, choices))
        kind, written = (_TRUTHS, self._truth) if is_truth else (_NUMBERS, self._number)
        both = ", ".join(f"{kind} {written(each)}" for each in choices)
        return self._add(f"select {_TRUTHS} {self._truth(condition)}, {both}", is_truth)

    def compiled(self) -> Callable[[], None]:
        """Runs on the arrays that were named, whatever they then hold."""
        parameters = "".join(
            f", ptr %array{i}, i64 %block_size{i}, i64 %row_size{i}"
            for i in range(len(self._arrays))
        )
        lines = [
            *self._declarations,
            f"define void @run(i64 %blocks{parameters}) {{",
            "start: br label %loop",
            "loop: %block = phi i64 [0, %start], [%next, %loop]",
            *(f"{name} = {line}" for line, name in self._lines.items()),
            *self._stores,
            "%next = add i64 %block, 1",
            "%more = icmp ult i64 %next, %blocks",
            "br i1 %more, label %loop, label %end",
            "end: ret void }",
        ]
        with _compiling:
            engine = _engine("\n".join(lines))
            address = engine.get_function_address("run")
        values = [len(self._arrays[0])]
        values += [x for each in self._arrays for x in (each.ctypes.data, *each.strides[:2])]
        function = ctypes.PYFUNCTYPE(None, *[ctypes.c_int64] * len(values))(address)
        # The code and the arrays must outlive the function.
        vars(function).update(engine=engine, arrays=self._arrays)
        return partial(function, *map(ctypes.c_int64, values))

    def _add(self, line: str, is_truth: bool = False) -> Symbol:
        return Symbol(self, self._lines.setdefault(line, f"%v{len(self._lines)}"), is_truth)

    def _address(self, array: np.ndarray, row: int) -> str:
        if not any(each is array for each in self._arrays):
            self._arrays.append(array)
        i = [each is array for each in self._arrays].index(True)
        block, within = (
            self._add(f"mul i64 {x}") for x in (f"%block, %block_size{i}", f"{row}, %row_size{i}")
        )
        start = self._add(f"getelementptr i8, ptr %array{i}, i64 {block.name}")
        return self._add(f"getelementptr i8, ptr {start.name}, i64 {within.name}").name

    def _number(self, value: Any) -> str:
        if not isinstance(value, Symbol):
            return f"splat (double 0x{struct.pack('>d', value).hex()})"
        return self.where(value, 1.0, 0.0).name if value.is_truth else value.name

    def _truth(self, value: Any) -> str:
        if not _is_truth(value):
            raise TypeError("a number stands where a truth value is needed")
        return value.name if isinstance(value, Symbol) else f"splat (i1 {int(value)})"


def _is_truth(value: Any) -> bool:
    return value.is_truth if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


@lru_cache(maxsize=32)
def _engine(source: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine
