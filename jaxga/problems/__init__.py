"""Test functions. Each takes one point, and its least value is 0 unless it says otherwise."""

from jaxga.problems._functions import (
    ackley,
    floor_sum,
    griewank,
    himmelblau,
    rastrigin,
    ridge,
    rosenbrock,
    schwefel,
    sphere,
    star_rosenbrock,
    step,
)
from jaxga.problems._problem import Problem, get
from jaxga.problems._transforms import random_rotation, rotated, shifted

__all__ = [
    "Problem",
    "ackley",
    "floor_sum",
    "get",
    "griewank",
    "himmelblau",
    "random_rotation",
    "rastrigin",
    "ridge",
    "rosenbrock",
    "rotated",
    "schwefel",
    "shifted",
    "sphere",
    "star_rosenbrock",
    "step",
]
