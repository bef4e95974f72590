"""NIST's Statistical Reference Datasets for nonlinear regression, as sums of squares."""

import re
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin


def saturation(x, a, b):
    return a * (1 - exp(-b * x))


def chwirut(x, a, b, c):
    return exp(-a * x) / (b + c * x)


def decays(x, *b):
    return sum(size * exp(-rate * x) for size, rate in zip(b[::2], b[1::2], strict=True))


def two_peaks(x, *b):
    peaks = (size * exp(-(((x - at) / width) ** 2)) for size, at, width in (b[2:5], b[5:]))
    return decays(x, *b[:2]) + sum(peaks)


def rational(x, *b):
    split = len(b) // 2 + 1
    return np.polyval(b[:split][::-1], x) / np.polyval((1, *b[split:])[::-1], x)


def three_cycles(x, level, *b):
    cycles = ((12, *b[:2]), b[2:5], b[5:])
    return level + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


# Lanczos1 is left out: its certified sum of squares, 1e-25, is below the rounding of its data.
MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": three_cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1": two_peaks,
    "Gauss2": two_peaks,
    "Gauss3": two_peaks,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos2": decays,
    "Lanczos3": decays,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + decays(x, b, d, c, e),
    "Misra1a": saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
    "Thurber": rational,
}


def read_fit(folder, name):
    """Returns a fit's sum of squares as a function, its bounds, and the certified least sum.

    A parameter ranges from 0 to three times the largest of its two starting values and its
    certified value, on whichever sides of 0 those lie.
    """
    text = (Path(folder) / f"{name}.dat").read_text(encoding="utf-8-sig")
    known = np.array(re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)", text, re.M), float)
    stated = re.search(r"Sum of Squares:\s+(\S+).*Number of Observations:\s+(\d+)", text, re.S)
    if not stated or not known.size:
        raise ValueError("its starting or certified values are missing")
    certified = float(stated[1])
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], ndmin=2).T
    if len(y) != int(stated[2]):
        raise ValueError(f"it has {len(y)} rows of data, but states {stated[2]}")
    y, x = (np.log(y), x) if name == "Nelson" else (y, x[0])
    reach = 3 * abs(known).max(axis=1)

    def sum_of_squares(b):
        residuals = y - MODELS[name](x, *b)
        return residuals @ residuals

    lower, upper = -reach * (known < 0).any(axis=1), reach * (known > 0).any(axis=1)
    return sum_of_squares, lower, upper, certified
