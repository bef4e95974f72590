"""Slow and fragile objectives, beside Optuna.

    python -m experiments.benchmarks.studies workers    # 32 workers on uneven sleeps
    python -m experiments.benchmarks.studies lab        # six rounds of eight points
    python -m experiments.benchmarks.studies kills      # those rounds, each in a killed process
    python -m experiments.benchmarks.studies failures   # calls that fail at random
    python -m experiments.benchmarks.studies store      # the cost of an ask and a tell on disk

They need `optuna` and `ioh`. Only `workers` and `store` depend on the machine.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import rosen

import jaxga

WORKERS, TARGETS = 32, (1.0, 1e-6)
ROUNDS, POINTS, LAB_DIM = 6, 8, 4
FIRST_SEED = 100


def optuna_study(seed):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True, constant_liar=True)
    return optuna.create_study(sampler=sampler)


def suggested(trial, dim):
    return np.array([trial.suggest_float(f"x{index}", -5, 5) for index in range(dim)])


class Simulator:
    """Rosenbrock's function, after a log-normal sleep with σ = 1."""

    def __init__(self, median, seed):
        self.median, self.rng, self.begun, self.values = median, np.random.default_rng(seed), [], []

    def __call__(self, x):
        now, seconds = time.monotonic(), self.median * self.rng.lognormal(0, 1)
        self.begun.append((now, now + seconds))
        time.sleep(seconds)
        self.values.append((time.monotonic(), value := float(rosen(x))))
        return value

    def figures(self):
        """The workers' busy share until the last call began, the seconds to each target, calls."""
        starts, ends = np.array(self.begun).T
        busy = (np.minimum(ends, starts.max()) - starts).sum() / (WORKERS * np.ptp(starts))
        times, values = np.array(self.values).T
        reached = [times[values <= target].min(initial=np.inf) - starts.min() for target in TARGETS]
        return busy, *reached, len(starts), values.min()


def workers(options):
    def ours(f, seed, asynchronous):
        with ThreadPoolExecutor(WORKERS) as executor:
            settings = {"workers": executor, "asynchronous": asynchronous, "progress": False}
            jaxga.minimize(f, [(-5, 5)] * 4, seed=seed, target=TARGETS[-1], **settings)

    def tpe(f, seed):
        study = optuna_study(seed)
        study.optimize(lambda trial: f(suggested(trial, 4)), options.optuna_calls, n_jobs=WORKERS)

    runs = {
        "jaxga, asynchronous": lambda f, seed: ours(f, seed, True),
        "jaxga, in step": lambda f, seed: ours(f, seed, False),
        "Optuna's TPE": tpe,
    }
    for asynchronous in (True, False):  # So that no timed run compiles.
        ours(lambda x: float(rosen(x)), 0, asynchronous)
    print(f"Medians of {options.seeds} seeds. A call takes {options.median} s at the median.")
    print(f"{'':22}  busy  s to {TARGETS[0]:g}  s to {TARGETS[1]:g}  calls     best")
    for name, run in runs.items():
        rows = []
        for seed in range(FIRST_SEED, FIRST_SEED + options.seeds):
            run(f := Simulator(options.median, seed), seed)
            rows.append(f.figures())
        busy, first, last, calls, best = np.median(rows, axis=0)
        print(
            f"{name:22} {busy:5.0%} {first:7.1f} {last:11.1f} {calls:6.0f} {best:8.2g}", flush=True
        )


def sbox(number):
    import ioh

    problem = ioh.get_problem(number, 1, LAB_DIM, ioh.ProblemClass.SBOX)
    return lambda x: problem(x) - problem.optimum.y


def lab_round(path, f, seed, asks=True):
    """Opens the study, tells the last round's results and asks for the next."""
    search = jaxga.Search([(-5, 5)] * LAB_DIM, seed=seed, checkpoint=path)
    search.tell(pending := search.pending, [f(x) for x in pending])
    return search.ask(POINTS) if asks else search.result


def ours_in_rounds(f, seed):
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(ROUNDS):
            lab_round(Path(folder, "study"), f, seed)
        return lab_round(Path(folder, "study"), f, seed, asks=False).fun


def tpe_in_rounds(f, seed):
    study = optuna_study(seed)
    for _ in range(ROUNDS):
        trials = [study.ask() for _ in range(POINTS)]
        for trial, x in [(trial, suggested(trial, LAB_DIM)) for trial in trials]:
            study.tell(trial, f(x))
    return study.best_value


def lab(options):
    runs = {"jaxga.Search": ours_in_rounds, "Optuna's TPE": tpe_in_rounds}
    cases = [(sbox(n), FIRST_SEED + 24 * s + n) for n in range(1, 25) for s in range(options.seeds)]
    print(f"{len(cases)} studies on SBOX in {LAB_DIM} variables, of {ROUNDS} rounds of {POINTS}")
    ours = None
    for name, run in runs.items():
        errors = np.array([run(*case) for case in cases])
        ours = errors if ours is None else ours
        score = np.mean(errors[:, None] <= np.logspace(2, -8, 51))
        beaten = "" if errors is ours else f"; ours is better in {np.sum(ours < errors)}"
        print(f"{name:12} reaches {score:.3f} of the targets{beaten}", flush=True)


def killed_round(options):
    points = lab_round(options.path, sbox(8), FIRST_SEED)
    print(json.dumps(np.array(points).tolist()), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)


def kills(options):
    with tempfile.TemporaryDirectory() as folder:
        path, asked = Path(folder, "study"), []
        for _ in range(ROUNDS):
            command = [sys.executable, "-m", __spec__.name, "killed_round", "--path", path]
            asked += json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
        result = lab_round(path, sbox(8), FIRST_SEED, asks=False)
    told = np.column_stack([result.evaluations[f"x[{index}]"] for index in range(LAB_DIM)])
    print(f"{len(asked)} points asked in {ROUNDS} killed processes")
    print("The study has them all, in order:", told.tolist() == asked)
    print(
        "Its best is that of a single process:", result.fun == ours_in_rounds(sbox(8), FIRST_SEED)
    )


def failures(options):
    def calls(rate, seed):
        rng = np.random.default_rng(seed)

        def f(x):
            return rosen(x) if rng.random() >= rate else 1 / 0

        settings = {"target": 1e-8, "on_error": "skip", "progress": False}
        result = jaxga.minimize(f, [(-5, 5)] * 6, seed=seed, **settings)
        return result.nfev if result.success else np.inf

    print(f"Calls to reach 1e-8 on Rosenbrock in 6 variables, over {10 * options.seeds} seeds")
    for rate in (0, 0.2, 0.5):
        counts = [calls(rate, FIRST_SEED + seed) for seed in range(10 * options.seeds)]
        print(f"{rate:4.0%} fail: median {np.median(counts):.0f}, mean {np.mean(counts):.0f}")


def store(options):
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        search = jaxga.Search([(-5, 5)] * 6, seed=0, checkpoint=Path(folder, "study"))
        for size in (100, 1000, 100_000):
            points = rng.uniform(-5, 5, (size - search.result.nfev, 6))
            search.tell(points, rosen(points.T))
            seconds = []
            for _ in range(51):
                began = time.perf_counter(), time.process_time()
                search.tell(x := search.ask()[0], rosen(x))
                seconds.append(np.subtract((time.perf_counter(), time.process_time()), began))
            wall, cpu = 1e3 * np.median(seconds, axis=0)
            print(f"After {size:7,}: an ask and a tell take {wall:.1f} ms, {cpu:.1f} of CPU")


if __name__ == "__main__":
    studies = {each.__name__: each for each in (workers, lab, kills, killed_round, failures, store)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--median", type=float, default=0.1, help="of a sleep, in seconds")
    parser.add_argument("--optuna-calls", type=int, default=600)
    parser.add_argument("--path", help="the study of a killed round")
    arguments = parser.parse_args()
    studies[arguments.study](arguments)
