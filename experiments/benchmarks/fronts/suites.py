"""The problems of each suite, and their score. The peers' packages load only on use."""

from functools import partial

import numpy as np

# Two functions of each of SBOX's five groups appear, and every group meets another.
PAIRS = [(1, 2), (1, 8), (1, 15), (2, 10), (3, 14), (6, 13), (7, 17), (8, 21), (9, 20), (12, 16)]
PAIRS += [(14, 22), (18, 23)]
CLASSIC = {name: {} for name in ("zdt1", "zdt3", "zdt4", "zdt6", "kursawe")}
CLASSIC |= {"dtlz1": {"n_var": 7}, "dtlz2": {"n_var": 12}, "dtlz7": {"n_var": 22}}
CLASSIC |= {name: {"n_var": 12, "n_obj": 3} for name in ("wfg4", "wfg9")}
CONSTRAINED = ("welded_beam", "truss2d", "carside", "osy", "tnk", "ctp2", "mw3", "mw7")


class Problem:
    """Objectives that keep the score themselves, so that no solver reports its own.

    `measure` maps rows of points to their values and to margins, which are to be at most 0.
    """

    def __init__(self, measure, lower, upper, budget, ends=None):
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        self.measure, self.budget, self.ends = measure, budget, ends
        self.objectives, self.margins = (each.shape[1] for each in measure(self.upper[None]))
        self.calls, self._feasible = 0, [np.empty((0, self.objectives))]

    def __call__(self, points):
        """Returns values and margins. Points beyond the budget do not count."""
        values, margins = self.measure(np.asarray(points, float))
        counted = np.arange(len(values)) < self.budget - self.calls
        self.calls += len(values)
        self._feasible.append(values[counted & (margins <= 0).all(axis=1)])
        return values, margins

    @property
    def front(self):
        """The values of the feasible points evaluated that no other beats."""
        import moocore

        values = np.concatenate(self._feasible)
        values = values[np.isfinite(values).all(axis=1)]
        return moocore.filter_dominated(values) if len(values) else values


def share(values, ideal, nadir):
    """The hypervolume with the ideal at 0, the nadir at 1 and the reference at 1.1, as a share."""
    import moocore

    scaled = (np.reshape(values, (-1, len(ideal))) - ideal) / np.subtract(nadir, ideal)
    reference = np.full(len(ideal), 1.1)
    return moocore.hypervolume(scaled, ref=reference) / reference.prod() if len(scaled) else 0.0


def pair(functions, instance):
    """Two SBOX functions in 5 variables. Their optima give the ideal and the nadir."""
    import ioh

    both = [ioh.get_problem(each, instance, 5, ioh.ProblemClass.SBOX) for each in functions]

    def measure(points):
        return np.array([each(points) for each in both]).T, np.empty((len(points), 0))

    ends = measure(np.array([each.optimum.x for each in both]))[0]
    return Problem(measure, [-5] * 5, [5] * 5, 2000, (ends.min(axis=0), ends.max(axis=0)))


def of_pymoo(name, **sizes):
    from pymoo.problems import get_problem

    problem = get_problem(name, **sizes)

    def measure(points):
        with np.errstate(all="ignore"):
            return problem.evaluate(points, return_values_of=["F", "G"])

    return Problem(measure, problem.xl, problem.xu, 10_000)


def problems(suite, instance=1):
    """Returns, by name, a function that makes each problem of a suite."""
    if suite == "pairs":
        return {f"f{a}-f{b}-i{instance}": partial(pair, (a, b), instance) for a, b in PAIRS}
    sizes = CLASSIC if suite == "classic" else {name: {} for name in CONSTRAINED}
    return {name: partial(of_pymoo, name, **own) for name, own in sizes.items()}


SUITES = ("pairs", "classic", "constrained")
