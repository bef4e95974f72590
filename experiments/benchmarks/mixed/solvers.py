"""`jaxga.minimize` and its rivals. Each runs until the budget is spent, or f raises."""

import numpy as np

import jaxga
from jaxga import Choice, Integer, Real


def auto(f, variables, budget, seed):
    jaxga.minimize(f, variables, max_evals=budget, seed=seed, jit=False, progress=False)


def portfolio(f, variables, budget, seed):
    settings = {"max_evals": budget, "seed": seed, "jit": False, "progress": False}
    jaxga.minimize(f, variables, method=jaxga.Portfolio, **settings)


def surrogate(f, variables, budget, seed):
    from jaxga.algorithms.surrogate import Surrogate

    settings = {"max_evals": budget, "seed": seed, "jit": False, "progress": False}
    jaxga.minimize(f, variables, method=Surrogate, **settings)


def tpe(f, variables, budget, seed):
    """Optuna's multivariate TPE."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))
    for _ in range(budget):
        trial = study.ask()
        study.tell(
            trial, f({name: _suggested(trial, name, own) for name, own in variables.items()})
        )


def catcma(f, variables, _budget, seed):
    """`cmaes.CatCMAwM`, which starts again whenever it stops."""
    from cmaes import CatCMAwM

    reals, integers, choices = (
        {name: own for name, own in variables.items() if type(own) is kind}
        for kind in (Real, Integer, Choice)
    )
    seeds = np.random.default_rng(seed)

    def point(sample):
        options = [
            own.options[row.argmax()] for own, row in zip(choices.values(), sample.c, strict=True)
        ]
        values = [*sample.x, *map(int, sample.z), *options]
        return dict(zip([*reals, *integers, *choices], values, strict=True))

    while True:
        search = CatCMAwM(
            x_space=[[own.lower, own.upper] for own in reals.values()],
            z_space=[list(range(own.lower, own.upper + 1)) for own in integers.values()],
            c_space=[len(own.options) for own in choices.values()],
            seed=int(seeds.integers(2**31)),
        )
        while not search.should_stop():
            samples = [search.ask() for _ in range(search.population_size)]
            search.tell([(sample, f(point(sample))) for sample in samples])


def pymoo_ga(f, variables, budget, seed):
    """pymoo's GA for permutations, set as in its travelling salesman example."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.operators.crossover.ox import OrderCrossover
    from pymoo.operators.mutation.inversion import InversionMutation
    from pymoo.operators.sampling.rnd import PermutationRandomSampling
    from pymoo.optimize import minimize
    from pymoo.problems.functional import FunctionalProblem

    ((name, order),) = variables.items()
    count = order.items
    problem = FunctionalProblem(count, lambda x: f({name: x}), xl=0, xu=count - 1, vtype=int)
    search = GA(
        pop_size=20,
        sampling=PermutationRandomSampling(),
        crossover=OrderCrossover(),
        mutation=InversionMutation(),
    )
    minimize(problem, search, ("n_eval", budget), seed=seed)


def _suggested(trial, name, variable):
    if type(variable) is Choice:
        return trial.suggest_categorical(name, list(variable.options))
    suggest = trial.suggest_int if type(variable) is Integer else trial.suggest_float
    return suggest(name, variable.lower, variable.upper, log=variable.log)
