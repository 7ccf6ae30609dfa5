"""A vehicle's equations as a list of operations, which CasADi and torch can both replay.

The equations run once on `Symbol`s. So they are written in plain NumPy, and the process that compiles a
solver needs none of the user's code.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
}
# NumPy's name for each function, and the name that CasADi and torch share.
FUNCTIONS = {name: name for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "hypot", "sign")} | {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "maximum": "fmax",
    "minimum": "fmin",
}
SIGNS = dict(zip(OPERATORS, ("{} + {}", "{} - {}", "{} * {}", "{} / {}", "{} ** {}", "-{}"), strict=True))
ON_ARRAYS = SimpleNamespace(**{shared: getattr(np, own) for own, shared in FUNCTIONS.items()})
ON_FLOATS = SimpleNamespace(**{name: getattr(math, name, other) for name, other in vars(ON_ARRAYS).items()})
COMPOSED: dict[str, Callable[..., Any]] = {
    "absolute": lambda x: x * np.sign(x),
    "square": lambda x: x * x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
}

Operand = int | float
"""A whole number is the index of an input or of an earlier result. A float is itself."""


class UntraceableError(TypeError):
    """The equations did something with a symbol that only a number can do."""


@dataclass(frozen=True)
class Program:
    """A function of `inputs` scalars, in straight-line form."""

    inputs: int
    operations: tuple[tuple[str, tuple[Operand, ...]], ...]
    outputs: tuple[Operand, ...]

    def __call__(self, inputs: Iterable[Any], ops: Any) -> list[Any]:
        """The outputs for these scalars, with the functions of `ops`, such as `casadi` or `torch`."""
        values = list(inputs)

        def read(operand: Operand) -> Any:
            return values[operand] if isinstance(operand, int) else operand

        def symbolic(value: Any) -> Any:
            return 0 * values[0] + value if isinstance(value, Real) else value

        for name, operands in self.operations:
            if name in OPERATORS:
                values.append(OPERATORS[name](*map(read, operands)))
            else:
                values.append(getattr(ops, FUNCTIONS[name])(*(symbolic(read(each)) for each in operands)))
        return [symbolic(read(output)) for output in self.outputs]

    def reads(self, index: int) -> bool:
        """Whether an input is used."""
        used = (*self.outputs, *(operand for _, operands in self.operations for operand in operands))
        return any(isinstance(operand, int) and operand == index for operand in used)


@functools.lru_cache(maxsize=64)
def compiled(program: Program) -> Callable[[Iterable[Any], Any], list[Any]]:
    """The program as a Python function, which is ten times faster. Its inputs must be all of one kind."""

    def plain(operand: Operand) -> str:
        return f"v{operand}" if isinstance(operand, int) else f"({operand!r})"

    def like_inputs(operand: Operand) -> str:
        return plain(operand) if isinstance(operand, int) else f"0 * v0 + {plain(operand)}"

    lines = ["def run(inputs, ops):", f"[{', '.join(map(plain, range(program.inputs)))}] = inputs"]
    for index, (name, operands) in enumerate(program.operations, program.inputs):
        if name in SIGNS:
            lines.append(f"v{index} = {SIGNS[name].format(*map(plain, operands))}")
        else:
            lines.append(f"v{index} = ops.{FUNCTIONS[name]}({', '.join(map(like_inputs, operands))})")
    lines.append(f"return [{', '.join(map(like_inputs, program.outputs))}]")
    scope: dict[str, Any] = {"inf": math.inf, "nan": math.nan}
    exec("\n    ".join(lines), scope)
    return scope["run"]


def trace(function: Callable[[list["Symbol"]], Sequence[Any]], inputs: int) -> Program:
    """The program of a function from a list of scalars to a sequence of them."""
    tape: list[Any] = [None] * inputs
    outputs = tuple(map(_operand, function([Symbol(tape, index) for index in range(inputs)])))
    return Program(inputs, tuple(tape[inputs:]), outputs)


class Symbol:
    """A scalar that writes down what is done with it."""

    def __init__(self, tape: list[Any], index: int) -> None:
        self.tape, self.index = tape, index

    def __array_ufunc__(self, function: np.ufunc, method: str, *values: Any, **options: Any) -> Any:
        name = function.__name__
        if method != "__call__" or options or name not in OPERATORS | FUNCTIONS | COMPOSED:
            raise UntraceableError(f"np.{name} is not among {', '.join(FUNCTIONS)}, abs and square")

        def applied(*scalars: Any) -> Any:
            if name in COMPOSED:
                return COMPOSED[name](*scalars)
            if not any(isinstance(scalar, Symbol) for scalar in scalars):
                return function(*scalars)
            self.tape.append((name, tuple(map(_operand, scalars))))
            return Symbol(self.tape, len(self.tape) - 1)

        return np.frompyfunc(applied, len(values), 1)(*(np.array(value, dtype=object) for value in values))

    def clip(self, low: Any, high: Any, out: None = None) -> Any:
        return np.minimum(np.maximum(self, low), high)

    def __getattr__(self, name: str) -> Any:
        """NumPy applies a function to an array of objects by calling the method of that name on each."""
        if name not in FUNCTIONS | COMPOSED:
            raise AttributeError(f"a state, command or parameter has no attribute {name!r}")
        return lambda *others: getattr(np, name)(self, *others)

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "a variable is turned into a float, as `math` and arrays of floats do; use NumPy's functions"
        )

    def __bool__(self, *other: object) -> NoReturn:
        raise UntraceableError(
            "it branches on a variable; use np.maximum, np.minimum or np.clip, on one value at a time"
        )

    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__


def _operand(value: Any) -> Operand:
    if isinstance(value, Symbol):
        return value.index
    if not isinstance(value, Real):
        raise UntraceableError(f"it gives a {type(value).__name__} where one number belongs")
    return float(value)


def _define_arithmetic() -> None:
    binary = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power}
    for name, function in binary.items():
        setattr(Symbol, f"__{name}__", lambda self, other, f=function: f(self, other))
        setattr(Symbol, f"__r{name}__", lambda self, other, f=function: f(other, self))
    for name, unary in {"neg": np.negative, "pos": np.positive, "abs": np.absolute}.items():
        setattr(Symbol, f"__{name}__", lambda self, f=unary: f(self))


_define_arithmetic()
