"""Problems with named variables. Rivals' and models' packages load only on use."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxga import Choice, Integer, Permutation, Real

SOLVED = 1e-8


class Problem(NamedTuple):
    """`f` takes a dict with the keys of `variables`. A run may end once f reaches `goal`."""

    f: Callable[[dict], float]
    variables: dict
    goal: float = -math.inf


def sbox(function, instance, shuffle, kind=Choice):
    """SBOX in four reals, three integers of 16 ordered levels and three choices of 6 levels.

    Levels are spread over ±4.5, and the nearest is moved onto the optimum. `shuffle` seeds the
    order of the options. If it is None they are in order, and `kind` may then be `Integer`.
    """
    import ioh

    inner = ioh.get_problem(function, instance, 10, ioh.ProblemClass.SBOX)
    variables, levels = {f"x{i}": Real(-5, 5) for i in range(4)}, {}
    for i in range(4, 10):
        own = np.linspace(-4.5, 4.5, 16 if i < 7 else 6)
        own[np.abs(own - inner.optimum.x[i]).argmin()] = inner.optimum.x[i]
        if i >= 7 and shuffle is not None:
            own = np.random.default_rng([shuffle, function, i]).permutation(own)
        levels[f"x{i}"] = own
        variables[f"x{i}"] = (
            Choice(range(6)) if i >= 7 and kind is Choice else Integer(0, len(own) - 1)
        )

    def f(x):
        point = [levels[name][x[name]] if name in levels else x[name] for name in variables]
        return inner(point) - inner.optimum.y

    return Problem(f, variables, SOLVED)


def reals(function, instance, dim):
    """SBOX as it is."""
    import ioh

    inner = ioh.get_problem(function, instance, dim, ioh.ProblemClass.SBOX)
    variables = {f"x{i}": Real(-5, 5) for i in range(dim)}
    return Problem(lambda x: inner(list(x.values())) - inner.optimum.y, variables, SOLVED)


def ring(seed, count=20):
    """How much longer a tour of towns on a circle is than the shortest."""
    towns = np.exp(2j * np.pi * np.random.default_rng(seed).permutation(count) / count)

    def f(x):
        stops = towns[np.asarray(x["tour"])]
        return np.abs(stops - np.roll(stops, 1)).sum() - 2 * count * math.sin(math.pi / count)

    return Problem(f, {"tour": Permutation(count)}, SOLVED)


def svc():
    """The error of a support vector machine on 360 digits."""
    from sklearn.datasets import load_digits
    from sklearn.svm import SVC

    data, labels = (part[::5] for part in load_digits(return_X_y=True))
    variables = {
        "C": Real(1e-3, 1e3, log=True),
        "gamma": Real(1e-6, 1, log=True),
        "degree": Integer(1, 5),
        "kernel": Choice(["rbf", "poly", "sigmoid"]),
    }
    return Problem(lambda x: 1 - _cross_validated(SVC(**x), data, labels), variables)


def neighbours():
    """The error of nearest neighbours on the breast cancer data, after scaling and PCA."""
    from sklearn import preprocessing
    from sklearn.datasets import load_breast_cancer
    from sklearn.decomposition import PCA
    from sklearn.neighbors import KNeighborsClassifier

    data, labels = load_breast_cancer(return_X_y=True)
    scalers = ["FunctionTransformer", "StandardScaler", "MinMaxScaler", "RobustScaler"]
    # These use no labels, so they are fitted once.
    rotated = {
        name: PCA().fit_transform(getattr(preprocessing, name)().fit_transform(data))
        for name in scalers
    }
    variables = {
        "scaler": Choice(scalers),
        "components": Integer(1, 30),
        "n_neighbors": Integer(1, 100, log=True),
        "weights": Choice(["uniform", "distance"]),
        "metric": Choice(["euclidean", "manhattan", "chebyshev"]),
    }

    def f(x):
        settings = dict(x)
        features = rotated[settings.pop("scaler")][:, : settings.pop("components")]
        return 1 - _cross_validated(KNeighborsClassifier(**settings), features, labels)

    return Problem(f, variables)


def boosting():
    """The unexplained variance of ten boosted trees on the diabetes data."""
    from sklearn.datasets import load_diabetes
    from sklearn.ensemble import GradientBoostingRegressor

    data, values = load_diabetes(return_X_y=True)
    variables = {
        "learning_rate": Real(1e-2, 1, log=True),
        "max_depth": Integer(1, 8),
        "min_samples_leaf": Integer(1, 100, log=True),
        "subsample": Real(0.2, 1),
        "max_features": Choice(["sqrt", 0.6, None]),
    }

    def f(x):
        model = GradientBoostingRegressor(n_estimators=10, random_state=0, **x)
        return 1 - _cross_validated(model, data, values)

    return Problem(f, variables)


def _cross_validated(model, data, targets):
    """The mean score over three folds."""
    folds = [np.arange(len(data)) % 3 == fold for fold in range(3)]
    return np.mean(
        [model.fit(data[~own], targets[~own]).score(data[own], targets[own]) for own in folds]
    )


MODELS = {"svc": svc, "neighbours": neighbours, "boosting": boosting}
