"""The studies: what each measures, and its tables."""

from collections.abc import Sequence
from operator import itemgetter
from statistics import median
from typing import Any

from jaxga.experiments._harness import Table

from .cases import FUNCTIONS, PLACES, Case
from .worker import measure

Records = Sequence[dict[str, Any]]

_JAX_PEERS = ("evosax SimpleGA", "evosax DE", "evosax CMA-ES", "mutax DE")
_HOST_PEERS = ("pygmo SaDE", "SciPy DE", "pymoo GA")
_FLOOR = "objective alone"
_OURS = "jaxga minimize"


def throughput() -> Records:
    case = Case("rastrigin", "centre", 20, 30, 100_000, None, "float32", batch=200)
    compiled = (_FLOOR, "jaxga CHC", "jaxga MGG", *_JAX_PEERS)
    everyone = (*compiled, "pygmo DE (C++ objective)", *_HOST_PEERS)
    sphere = case._replace(function="sphere")  # Rastrigin's cosines hide an optimiser's own cost.
    heats = ((sphere, compiled[:-1]), (case, compiled), (case._replace(dtype="float64"), everyone))
    return [measure(name, [each])[0] for each, names in heats for name in names]


def dpmbga() -> Records:
    case = Case("sphere", "centre", 20, 30, 100_000, None, "float32", batch=512)
    return [measure(name, [case])[0] for name in ("jaxga DPMBGA", _JAX_PEERS[0])]


def throughput_tables(records: Records) -> list[Table]:
    heat = itemgetter("function", "dtype")
    base = {heat(r): median(r["rates"]) for r in records if r["contestant"] == _JAX_PEERS[0]}
    rows = [
        [
            ", ".join(heat(r)),
            r["contestant"],
            f"{median(r['rates']) / 1e6:.2f}",
            f"{min(r['rates']) / 1e6:.2f} to {max(r['rates']) / 1e6:.2f}",
            f"{median(r['rates']) / base[heat(r)]:.2f}",
            f"{r['cold_seconds']:.1f}",
            f"{median(r['warm_seconds']):.2f}",
            f"{r['peak_mb']:.0f}",
        ]
        for r in records
    ]
    header = ["function", "", "M evals/s", "spread", "× SimpleGA", "cold s", "warm s", "peak MB"]
    batch = records[0]["batch"]
    title = f"Throughput: 20 variables, 30 trials of 100,000 evaluations, {batch} a step"
    return [Table(title, header, rows, [f"Device: {records[0]['device']}."], labels=2)]


def target() -> Records:
    cases = [
        Case(f, place, 10, 30, 100_000, 1e-6, "float64") for f in FUNCTIONS for place in PLACES
    ]
    return [r for name in (_OURS, *_JAX_PEERS, *_HOST_PEERS) for r in measure(name, cases)]


def _expected_seconds(record: dict[str, Any]) -> float:
    """The warm time for a batch's worth of solved trials."""
    share = record["solved_share"]
    return median(record["warm_seconds"]) / share if share else float("inf")


def target_tables(records: Records) -> list[Table]:
    names = list(dict.fromkeys(r["contestant"] for r in records))
    rows, first_calls = [], []
    for function in FUNCTIONS:
        own = [r for r in records if r["function"] == function]
        for place in PLACES:
            group = [r for r in own if r["place"] == place]
            texts = [f"{median(r['warm_seconds']):.2f} ({r['solved_share']:.0%})" for r in group]
            fastest = min(group, key=_expected_seconds)
            winner = fastest["contestant"] if fastest["solved_share"] else "none"
            rows.append([f"{function}, {place}", winner, *texts])
        cold = [r["cold_seconds"] for r in own if r["place"] == "centre"]
        first_calls.append([function, *("" if s is None else f"{s:.1f}" for s in cold)])
    peaks = [f"{max(r['peak_mb'] for r in records if r['contestant'] == n):.0f}" for n in names]
    notes = [
        f"{_OURS} is first in {sum(row[1] == _OURS for row in rows)} of {len(rows)} cases.",
        "First means the least time divided by the share solved. A trial has 100,000 evaluations.",
        "A host peer starts trials for 2 s only, and its time is scaled up to 30.",
    ]
    title = "Warm seconds for 30 trials to reach 1e-6 in 10 variables, float64 (share solved)"
    return [
        Table(title, ["case", "first", *names], rows, notes, labels=2),
        Table("Cold seconds, and memory", ["", *names], [*first_calls, ["peak MB", *peaks]]),
    ]


def scaling() -> Records:
    base = Case("rastrigin", "centre", 20, 2, 0, None, "float32", batch=200)
    sweeps = {
        "trials": {n: base._replace(trials=n, batch=50, budget=2000) for n in _tens(1, 5)},
        "population": {n: base._replace(batch=n // 2, budget=20 * n) for n in _tens(100, 4)},
        "dimension": {n: base._replace(dim=n, budget=40_000) for n in _tens(10, 3)},
        "islands": {n: base._replace(batch=20 * n, budget=2000 * n) for n in _tens(2, 3)},
        "generations": {n: base._replace(budget=200 * n) for n in _tens(100, 3)},
    }
    return [
        {**measure(name, [case])[0], "sweep": sweep, "size": size}
        for sweep, cases in sweeps.items()
        for name in ("jaxga Islands" if sweep == "islands" else "jaxga CHC", _FLOOR)
        for size, case in cases.items()
    ]


def _tens(start: int, count: int) -> list[int]:
    return [start * 10**power for power in range(count)]


def scaling_tables(records: Records) -> list[Table]:
    floors = {(r["sweep"], r["size"]): r for r in records if r["contestant"] == _FLOOR}
    rows, last = [], None
    for r in (r for r in records if r["contestant"] != _FLOOR):
        seconds, floor = median(r["warm_seconds"]), floors[r["sweep"], r["size"]]
        growth = ["", ""]
        if last and last["sweep"] == r["sweep"]:
            ratios = seconds / median(last["warm_seconds"]), r["peak_mb"] / last["peak_mb"]
            growth = [f"{ratio:.1f}×" for ratio in ratios]
        figures = [f"{seconds:.3f}", f"{median(floor['warm_seconds']):.3f}", f"{r['peak_mb']:.0f}"]
        rows.append([r["sweep"], f"{r['size']:,}", *figures, *growth])
        last = r
    header = ["sweep", "size", "warm s", "objective alone", "peak MB", "time", "memory"]
    notes = ["The last two columns are the growth over the row above."]
    return [Table("Scaling of CHC on Quotient, Rastrigin, float32", header, rows, notes)]


def scaling_figure(records: Records) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    sweeps = ("trials", "population", "dimension", "islands")
    for ax, sweep in zip(figure.subplots(1, 4), sweeps, strict=True):
        for floor, label, style in ((False, "CHC on Quotient", "o-"), (True, _FLOOR, "s--")):
            line = [r for r in records if (r["sweep"], r["contestant"] == _FLOOR) == (sweep, floor)]
            sizes, seconds = zip(
                *((r["size"], median(r["warm_seconds"])) for r in line), strict=True
            )
            ax.loglog(sizes, seconds, style, color="#E69F00" if floor else "#0072B2", label=label)
        ax.set(xlabel=sweep, ylabel="warm seconds")
    figure.axes[0].legend()
    figure.suptitle("Time of a fixed number of CHC steps on Rastrigin's function, in float32")
    return figure


STUDIES = {
    "throughput": (throughput, throughput_tables),
    "dpmbga": (dpmbga, throughput_tables),
    "target": (target, target_tables),
    "scaling": (scaling, scaling_tables),
}
