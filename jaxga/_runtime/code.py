"""Splits a jaxpr into its code and its data, so that new data needs no new program.

JAX writes the numbers that a function reads into its jaxpr, and hides arrays inside each inner
`jit` and loop. `split` takes them all out. What it cannot take out, such as a number in a custom
derivative rule, stays part of the code's identity, so equal `Code` always computes alike.
"""

import dataclasses
import functools
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxga._runtime import digest
from jaxga._runtime.internals import bind, scan_settings
from jaxga._runtime.versions import subjaxprs

# A compiler turns these powers into products or roots, which are many times faster.
_SIMPLE_EXPONENTS = (-1, 0.5, 1, 2, 3)
_CALLS = ("jit", "closed_call", "remat2")


class Data(NamedTuple):
    """What a function reads. Its numbers travel as one vector a dtype, which is quick to send."""

    arrays: list[Any]
    numbers: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """Operations without their data. Equal code is one object, so it is quick to compare.

    Attributes:
        operations: The names of the JAX primitives that it uses, at any depth.
        dtypes: Those of all its values.
        work: How many numbers a call reads. With a loop, that may be any amount.
    """

    body: "_Block"
    operations: frozenset[str]
    dtypes: frozenset[Any]
    work: float

    def __call__(self, data: Data, inputs: Sequence[Any]) -> list[Any]:
        values = {("array", index): array for index, array in enumerate(data.arrays)}
        for dtype, vector in data.numbers.items():
            values |= {(dtype, index): number for index, number in enumerate(_unstack(vector))}
        return self.body.run(values, *inputs)

    def __repr__(self) -> str:
        return f"Code({len(self.body.steps)} steps)"


_KNOWN: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()


def split(closed: Any) -> tuple[Code, Data]:
    """Returns the code of a closed jaxpr, and copies of all that it reads."""
    reader = _Reader()
    body = reader.block(closed)
    identity = body, tuple(closed.in_avals), tuple(map(_kind, reader.arrays))
    if (code := _KNOWN.get(identity)) is None:
        steps = [step for jaxpr in nested(closed.jaxpr) for step in jaxpr.eqns]
        names = frozenset(step.primitive.name for step in steps)
        kinds = [atom.aval for step in steps for atom in step.invars if hasattr(atom.aval, "dtype")]
        work = np.inf if names & {"scan", "while"} else sum(kind.size for kind in kinds)
        dtypes = frozenset(kind.dtype for kind in kinds)
        code = _KNOWN[identity] = Code(body, names, dtypes, work)
    numbers = {dtype: np.array(values, dtype) for dtype, values in reader.numbers.items()}
    return code, Data(reader.arrays, numbers)


def nested(jaxpr: Any) -> Iterator[Any]:
    """Yields a jaxpr, and those inside it at every depth."""
    yield jaxpr
    for inner in subjaxprs(jaxpr):
        yield from nested(inner)


def _unstack(vector: Any) -> list[Any]:
    if isinstance(vector, np.ndarray):
        return list(vector)
    return [lax.index_in_dim(vector, index, keepdims=False) for index in range(len(vector))]


def _kind(array: Any) -> Hashable:
    return array.shape, array.dtype


@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A number that stays in the code."""

    identity: Hashable
    value: Any = dataclasses.field(compare=False)


# Where a value comes from: a slot that an earlier step filled, a place in the data, or the code.
_Source = int | tuple[str, int] | _Fixed


@dataclasses.dataclass(frozen=True)
class _Operation:
    """Any JAX primitive, with its settings."""

    identity: Hashable
    primitive: Any = dataclasses.field(compare=False)
    params: dict[str, Any] = dataclasses.field(compare=False)
    context: Any = dataclasses.field(compare=False)

    def run(self, data: dict[Any, Any], *inputs: Any) -> Sequence[Any]:
        with self.context.manager:
            return bind(self.primitive, self.params, inputs)


@dataclasses.dataclass(frozen=True)
class _Block:
    """Steps in order. The block's inputs fill the first slots, and each result the next one."""

    steps: tuple[tuple[Any, tuple[_Source, ...]], ...]
    outputs: tuple[_Source, ...]

    def run(self, data: dict[Any, Any], *inputs: Any) -> list[Any]:
        slots = list(inputs)

        def read(source: _Source) -> Any:
            if isinstance(source, _Fixed):
                return source.value
            return slots[source] if isinstance(source, int) else data[source]

        for step, sources in self.steps:
            slots.extend(step.run(data, *map(read, sources)))
        return list(map(read, self.outputs))


@dataclasses.dataclass(frozen=True)
class _Scan:
    body: _Block
    constants: int
    carried: int
    length: int
    reverse: bool
    unroll: int

    def run(self, data: dict[Any, Any], *inputs: Any) -> list[Any]:
        fixed, rest = inputs[: self.constants], list(inputs[self.constants :])

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self.body.run(data, *fixed, *carry, *rows)
            return outputs[: self.carried], outputs[self.carried :]

        first, rows = rest[: self.carried], rest[self.carried :]
        last, stacked = lax.scan(step, first, rows, self.length, self.reverse, self.unroll)
        return [*last, *stacked]


@dataclasses.dataclass(frozen=True)
class _While:
    test: _Block
    body: _Block
    test_constants: int
    body_constants: int

    def run(self, data: dict[Any, Any], *inputs: Any) -> list[Any]:
        middle, end = self.test_constants, self.test_constants + self.body_constants
        return lax.while_loop(
            lambda carry: self.test.run(data, *inputs[:middle], *carry)[0],
            lambda carry: self.body.run(data, *inputs[middle:end], *carry),
            list(inputs[end:]),
        )


@dataclasses.dataclass(frozen=True)
class _Switch:
    branches: tuple[_Block, ...]

    def run(self, data: dict[Any, Any], index: Any, *inputs: Any) -> list[Any]:
        branches = [functools.partial(branch.run, data) for branch in self.branches]
        return lax.switch(index, branches, *inputs)


class _Reader:
    """Turns jaxprs into blocks, and gathers their data."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self.numbers: dict[str, list[Any]] = {}
        self._places: dict[int, _Source] = {}  # Of the arrays seen, by their ids.

    def block(self, closed: Any) -> _Block:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = getattr(closed, "consts", ())
        sources: dict[Any, _Source] = {var: slot for slot, var in enumerate(jaxpr.invars)}
        filled, steps = len(sources), []
        for var, constant in zip(jaxpr.constvars, constants, strict=True):
            sources[var] = self._array(constant, var.aval)

        def source(atom: Any, is_exponent: bool = False) -> _Source:
            return self._literal(atom, is_exponent) if isinstance(atom, Literal) else sources[atom]

        for equation in jaxpr.eqns:
            is_power = equation.primitive.name == "pow"
            inputs = (source(atom, is_power and i == 1) for i, atom in enumerate(equation.invars))
            steps.append((self._step(equation), tuple(inputs)))
            for var in equation.outvars:
                sources[var], filled = filled, filled + 1
        return _Block(tuple(steps), tuple(map(source, jaxpr.outvars)))

    def _step(self, equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            inner = params.get("jaxpr") or params["call_jaxpr"]
            if not digest.is_part_of_jax(getattr(inner, "jaxpr", inner)):
                return self.block(inner)
        if name == "scan":
            return _Scan(self.block(params["jaxpr"]), *scan_settings(equation))
        if name == "while":
            blocks = self.block(params["cond_jaxpr"]), self.block(params["body_jaxpr"])
            return _While(*blocks, params["cond_nconsts"], params["body_nconsts"])
        if name == "cond" and not params.get("branches_platforms"):
            return _Switch(tuple(map(self.block, params["branches"])))
        return _Operation(digest.of_operation(equation), equation.primitive, params, equation.ctx)

    def _literal(self, literal: Any, is_exponent: bool) -> _Source:
        kind = literal.aval
        if kind.shape or not isinstance(kind.dtype, np.dtype):
            return self._array(literal.val, kind)
        value = np.asarray(literal.val).astype(kind.dtype)[()]
        if kind.dtype.kind not in "iufc" or (is_exponent and value in _SIMPLE_EXPONENTS):
            return _Fixed((kind, value.tobytes()), value)
        numbers = self.numbers.setdefault(kind.dtype.name, [])
        numbers.append(value)
        return kind.dtype.name, len(numbers) - 1

    def _array(self, array: Any, kind: Any) -> _Source:
        if id(array) not in self._places:
            self._places[id(array)] = "array", len(self.arrays)
            # JAX reuses its conversion of a NumPy array for as long as anyone holds it, even
            # once the array has changed, or the precision has. So we hold a copy instead.
            in_jax = isinstance(array, jax.Array | jax.core.Tracer | jax.Ref)
            self.arrays.append(array if in_jax else np.array(array, kind.dtype))
        return self._places[id(array)]
