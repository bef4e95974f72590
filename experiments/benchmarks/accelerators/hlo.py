"""Reads what a step costs from the text of a compiled XLA program (its optimised HLO)."""

import math
import re
from collections import Counter
from typing import NamedTuple

# These only name or regroup buffers. An asynchronous operation is counted once, where it ends.
_NO_WORK = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|add-dependency"
    r"|partition-id|replica-id|.*-start"
)
_EXCHANGE = re.compile(r"collective-permute|all-reduce|all-gather|all-to-all|reduce-scatter")
# Operations that write only one of their operands into another, and which operand that is.
_IN_PLACE = {"dynamic-update-slice": 1, "scatter": 2}


class Step(NamedTuple):
    """The cost of one step. Both sides of a conditional count, and one trip of an inner loop."""

    launches: float
    waits: float
    bytes_written: float
    exchanges: frozenset[str]  # The kinds of operation that pass data between devices.


class _Operation(NamedTuple):
    name: str
    shape: str
    kind: str
    details: str

    @property
    def callees(self) -> list[str]:
        """The computations that it runs."""
        lists = re.findall(r"(?:calls|to_apply|_computations?)=(\{.*?\}|\S+)", self.details)
        return _names(" ".join(lists))

    def part(self, role: str) -> str:
        """A loop's "body" or "condition"."""
        return _names(self.details.partition(f" {role}=")[2])[0]


def step_cost(text: str) -> Step:
    """Finds the program's main loop, and divides a trip of it by the steps that the trip takes."""
    program = _Program(text)
    loops = [op for op in program.computations[program.entry] if op.kind == "while"]
    cost = max(map(program.trip, loops), key=lambda trip: trip["launches"])
    steps = cost["steps"] or 1
    exchanges = frozenset(filter(_EXCHANGE.fullmatch, cost))
    return Step(cost["launches"] / steps, cost["waits"] / steps, cost["bytes"] / steps, exchanges)


class _Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[_Operation]] = {}
        for entry, name, body in re.findall(r"(?m)^(ENTRY )?%(\S+) .*\{\n((?: .*\n)+)", text):
            lines = re.findall(r"(?m)^ +(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\((.*)", body)
            self.computations[name] = [_Operation(*line) for line in lines]
            if entry:
                self.entry = name

    def trip(self, loop: _Operation) -> Counter[str]:
        """One trip of a loop. Unless the loop's length is known, the host reads its condition."""
        cost = self._cost(loop.part("body"))
        if self._length(loop) is None:
            cost += self._cost(loop.part("condition")) + Counter(waits=1)
        return cost

    def _cost(self, computation: str) -> Counter[str]:
        total: Counter[str] = Counter()
        for op in self.computations[computation]:
            total.update(_EXCHANGE.findall(" ".join(self._kinds(op))))
            if op.kind == "while":
                trips = self._length(op) or 1
                total.update({name: trips * amount for name, amount in self.trip(op).items()})
                if re.search(r'block_of_steps\)*/while"', op.details):
                    total["steps"] += trips
            elif op.kind in ("conditional", "call"):
                total += sum(map(self._cost, op.callees), Counter(waits=op.kind == "conditional"))
            elif not (_NO_WORK.fullmatch(op.kind) or '"ConcatBitcast"' in op.details):
                total.update(launches=1, bytes=self._written(op, computation))
        return total

    def _kinds(self, op: _Operation) -> list[str]:
        """An asynchronous call wraps the operation that it starts."""
        wrapped = op.callees if op.kind == "async-start" else []
        return [op.kind, *(inner.kind for name in wrapped for inner in self.computations[name])]

    def _length(self, loop: _Operation) -> int | None:
        if noted := re.search(r"known_trip_count\W+n\W+(\d+)", loop.details):
            return int(noted[1])
        # A TPU's compiler makes no such note, so look for a bare `counter < constant`.
        condition = self.computations[loop.part("condition")]
        limits = [op.details for op in condition if op.kind == "constant"]
        if len(condition) == 4 and len(limits) == 1 and "direction=LT" in condition[-1].details:
            return int(limits[0].partition(")")[0])
        return None

    def _written(self, op: _Operation, computation: str) -> int:
        inside = op.callees[0] if op.kind == "fusion" else computation
        last = self.computations[inside][-1] if op.kind == "fusion" else op
        if last.kind not in _IN_PLACE:
            return _bytes(op.shape)
        update = _names(last.details)[_IN_PLACE[last.kind]]
        return next(_bytes(each.shape) for each in self.computations[inside] if each.name == update)


def _names(text: str) -> list[str]:
    return re.findall(r"%([\w.-]+)", text)


def _bytes(shape: str) -> int:
    """The size of a shape such as `(f32[8,20]{1,0}, pred[8]{0})`."""
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", lengths)))
        for bits, lengths in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    )
