"""Named, unbounded and labelled variables in `minimize`."""

import dataclasses
import functools
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxga
from jaxga import Choice, Integer, Permutation, Real
from jaxga._problem.variables import read_variables

search = functools.partial(jaxga.minimize, method="de", seed=0, max_evals=3000)
TOWNS = ["Ayr", "Bath", "Cork"]
MODEL = {"depth": [1, 2]}
NAMED = {
    "rate": Real(1e-4, 1, log=True),
    "net": {"width": Integer(2, 9, step=2), "kernel": Choice(["rbf", None, MODEL])},
    "route": Permutation(TOWNS),
    "tilt": (0, 90),
}
X0 = {"rate": 0.3, "net": {"width": 8, "kernel": None}, "route": TOWNS[::-1], "tilt": 1.5}


def never_called(x):
    pytest.fail("f was called")


def test_f_x0_constraints_the_callback_and_the_result_speak_one_language():
    def check(x):
        assert (list(x), list(x["net"])) == (list(X0), list(X0["net"]))
        assert [type(x[key]) for key in x] == [float, dict, list, float]
        assert type(x["net"]["width"]) is int
        assert x["net"]["width"] in (2, 4, 6, 8)
        assert sorted(x["route"]) == TOWNS
        assert 1e-4 <= x["rate"] <= 1
        return x

    def f(x):
        seen.append(check(x))
        wrong = (x["net"]["kernel"] is not MODEL) + (x["route"] != ["Bath", "Ayr", "Cork"])
        return (np.log10(x["rate"]) + 3) ** 2 + wrong + x["net"]["width"] + x["tilt"] / 90

    seen, reports = [], []
    result = search(
        f,
        NAMED,
        x0=X0,
        constraints=lambda x: 3 - check(x)["net"]["width"],
        callback=lambda report: reports.append(check(report.x)),
    )
    assert X0 in seen[:2]
    assert reports
    assert check(result.x)["net"]["kernel"] is MODEL
    assert (result.x["net"]["width"], result.x["route"]) == (4, ["Bath", "Ayr", "Cork"])
    assert result.x["rate"] == pytest.approx(1e-3, rel=0.1)
    assert result.fun == f(result.x)


@pytest.mark.parametrize(("gains", "compiled"), [([3, 0.5, 2], True), (["3", "0.5", "2"], False)])
def test_jax_code_is_compiled_unless_a_choice_is_no_number(gains, compiled):
    def f(x):
        gain = x["gain"] if compiled else {"3": 3, "0.5": 0.5, "2": 2}[x["gain"]]
        return jnp.array([1, 3, 2])[x["route"]] @ jnp.arange(3) + gain + (x["n"] - 7) ** 2

    bounds = {"gain": Choice(gains), "route": Permutation(3), "n": Integer(1, 20, log=True)}
    result = search(f, bounds, max_evals=1500, **({"jit": True} if compiled else {}))
    assert (result.x["gain"], result.x["route"].tolist(), result.x["n"]) == (gains[1], [1, 2, 0], 7)
    assert (result.compiled, result.fun) == (compiled, 4.5)
    if not compiled:
        with pytest.raises(TypeError, match=r"x\['gain'\].*without jit=True"):
            search(f, bounds, jit=True)


def test_a_result_shows_its_variables_as_they_were_written():
    lines = [line.strip() for line in repr(jaxga.MinimizeResult(x=X0)).splitlines()]
    assert lines[:3] == ["x: ['rate'] = 0.3", "['net']['width'] = 8", "['net']['kernel'] = None"]
    assert lines[3:] == ["['route'] = ['Cork', 'Bath', 'Ayr']", "['tilt'] = 1.5"]


def test_equal_orders_are_one_point():
    seen = []
    bounds = {"route": Permutation("abcd"), "on": Choice([True, False])}
    result = search(lambda x: seen.append(str(x)) or x["route"].index("c") + x["on"], bounds)
    assert len(set(seen)) == 48
    assert len(seen) <= 49  # The best point may be called again.
    assert "Every point" in result.message


def test_stacks_and_columns_have_a_row_a_point():
    pandas = pytest.importorskip("pandas")
    other = X0 | {"net": {"width": 2, "kernel": MODEL}, "w": [0, 1], "side": np.ones(2)}
    arrays = {"w": (np.zeros(2), 1), "side": Choice(np.tril(np.ones((2, 2))))}
    read = read_variables(NAMED | arrays, [X0 | {"w": [1, 1], "side": [1, 0]}, other])
    stack = read.x_of(read.x0)
    assert (stack["net"]["width"].tolist(), stack["route"].shape) == ([8, 2], (2, 3))
    assert np.array_equal(read_variables(NAMED | arrays, stack).x0, read.x0)
    table = pandas.DataFrame(read.columns(read.x0))
    assert " ".join(table) == "rate net.width net.kernel route tilt w[0] w[1] side"
    assert table.iloc[1].tolist()[:-1] == [0.3, 2, MODEL, TOWNS[::-1], 1.5, 0, 1]
    assert list(read_variables([(0, 1)] * 2).columns(np.zeros((0, 2)))) == ["x[0]", "x[1]"]


def test_a_told_point_comes_back_or_is_refused_by_name():
    read = read_variables(NAMED)
    assert read.layout.unflatten(read.checked_flat(X0, "x")) == X0
    assert read.x_of(read.vector_of(X0, "x")) == X0 | {"rate": pytest.approx(0.3, rel=1e-15)}
    for point, message in [
        (X0 | {"tilt": 91}, r"x\['tilt'\] = 91.0 is outside"),
        (X0 | {"tilt": np.nan}, r"x\['tilt'\] = nan is outside"),
        (X0 | {"net": {"width": 5, "kernel": None}}, r"x\['net'\]\['width'\] = 5.0 .*nearest"),
        ([X0, X0], "one point"),
    ]:
        with pytest.raises(ValueError, match=message):
            read.vector_of(point, "x")


def test_an_option_is_found_by_its_type_and_as_a_copy():
    class Model:
        def __init__(self, depth):
            self.depth = depth

    options = [1.0, True, 1, Model(1), Model(2), float("nan"), (8, 8), np.arange(2)]
    copies = [1.0, True, np.int64(1), Model(1), Model(2), float("nan"), (8, 8), np.arange(2)]
    read = read_variables({"k": Choice(iter(options))}, [{"k": each} for each in copies])
    assert read.x0.ravel().tolist() == list(range(8))
    read = read_variables({"p": Permutation([1, 2, 1])}, {"p": (2, 1, 1)})
    assert read.x_of(read.x0) == {"p": [2, 1, 1]}


@pytest.mark.parametrize(
    ("bounds", "x0", "message"),
    [
        ({"a": {"k": Choice([])}}, None, r"x\['a'\]\['k'\] has no options"),
        ({"k": Choice({"a", "b"})}, None, r"x\['k'\] has a set"),
        ({"k": Choice("rbf")}, None, r"x\['k'\] needs a list"),
        ({"p": Permutation(0)}, None, r"x\['p'\] has no items"),
        ({"r": Real(0, 1, log=True)}, None, r"x\['r'\].*above 0"),
        ({"r": Real(1, 0)}, None, r"x\['r'\].*swap"),
        ({"r": Real(0, 1, log="yes")}, None, r"log of variable x\['r'\]"),
        ({"r": Real(np.zeros(2), np.ones(3))}, None, r"x\['r'\] has the shapes"),
        ({"n": Integer(0.2, 0.8)}, None, r"x\['n'\].*no value"),
        ({"n": Integer(0, 9, step=0.5)}, None, r"x\['n'\].*whole step"),
        ({"n": Integer(0, 2**64)}, None, r"x\['n'\].*up to"),
        ({"k": ["rbf", "poly"]}, None, r"x\['k'\].*jaxga.Choice"),
        ({"k": [True, False]}, None, r"x\['k'\].*Choice"),
        ({"k": [1, 2, 4]}, None, r"x\['k'\].*Choice"),
        ({"a": {}}, None, r"x\['a'\] is an empty dict"),
        ([Real(0, 1), Integer(0, 1)], None, "needs a name"),
        (NAMED, X0 | {"net": {"width": 2, "kernel": "poly"}}, r"x0\['net'\]\['kernel'\] = 'poly'"),
        (NAMED, X0 | {"net": {"width": 2.5, "kernel": None}}, r"\['width'\] must be a whole"),
        (NAMED, X0 | {"net": {"width": 2}}, r"x0\['net'\] lacks the variable 'kernel'"),
        (NAMED, X0 | {"tlit": 0}, "x0 has 'tlit'"),
        (NAMED, X0 | {"route": ["Ayr"] * 3}, r"x0\['route'\].*each of them once"),
        (NAMED, X0 | {"rate": 2}, r"x0\['rate'\] = 2.0 is outside"),
        (NAMED, X0 | {"rate": "0.1"}, r"x0\['rate'\] must be a number"),
        (NAMED, [0.1, 2], "must be a dict"),
        ([(0, 1), (0, np.inf)], None, "variable 1 .*pass x0"),
        ([(None, 1)], None, "variable 0 .*pass x0"),
        ({"n": Integer(0, None)}, None, r"x\['n'\].*pass x0"),
        ([(0, np.nan)], [1], "variable 0 .*finite"),
        ([(0, None)], [np.inf], r"x0\[0\] = inf is outside"),
        ([(0, None)], [-1], r"x0\[0\] = -1.0 is outside"),
        ({"a": Real(0, None, periodic=True)}, {"a": 1}, r"x\['a'\].*two finite bounds"),
    ],
)
def test_bad_input_is_refused_by_name(bounds, x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxga.minimize(never_called, bounds, x0=x0)


DESCRIBED = """
import enum, functools, json, numpy as np, jaxga
from jaxga._problem.variables import read_variables
class Model:
    def __init__(self, depth): self.depth, self.me = depth, self
Kind = enum.Enum("Kind", "A B")
options = [
    np.sin, np.cos, lambda x: x + 1, lambda x: x + 2, Model(1), Model(2), Model, Kind.A, Kind.B,
    {"a", "b", "c"}, functools.partial(max, 1), np.zeros(2000), np.eye(2000)[999], "1", 1, None,
    {"a": {"b": {"c": {"d": [1]}}}}, {"a": {"b": {"c": {"d": [2]}}}},
]
found = [read_variables({"k": jaxga.Choice([each])}).description() for each in options]
"""


def test_descriptions_tell_options_apart_and_agree_between_processes():
    here = {"__name__": "elsewhere"}
    exec(DESCRIBED, here)
    script = f"{DESCRIBED}\nprint(json.dumps(found))"
    there = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert json.loads(there.stdout) == here["found"]
    assert len(set(map(str, here["found"]))) == len(here["options"])
    assert read_variables([(1, 9)], [2], log=True, step=1).description() == {}


@pytest.mark.parametrize(
    "changed",
    [Choice(["a", "c"]), Choice(["b", "a"]), Integer(0, 1)],
    ids=["option", "order", "kind"],
)
def test_a_checkpoint_whose_options_changed_is_refused_and_kept(tmp_path, changed):
    def run(variable):
        bounds = {"k": variable, "r": (0, 1), "p": Permutation(3)}
        return search(lambda x: x["r"], bounds, max_evals=200, checkpoint=path)

    path = tmp_path / "search"
    first, content = run(Choice(["a", "b"])), path.read_bytes()
    with pytest.raises(ValueError, match=r"another problem.*x\['k'\]"):
        run(changed)
    assert path.read_bytes() == content
    assert run(Choice(["a", "b"])).fun == first.fun


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, np.inf), (None, 1), (None, None)],
        [(0, 1e30), (-1e20, 1), (-sys.float_info.max, 1e300)],
        Bounds([0, -np.inf, -np.inf], [np.inf, 1, np.inf]),
        (np.array([0, None, None]), np.array([None, 1, None])),
    ],
)
def test_unbounded_variables_are_found_near_and_far(bounds):
    def f(x):
        seen.append(x)
        return (np.log1p(x[0]) - np.log1p(3e12)) ** 2 - np.arcsinh(x[1]) + np.arcsinh(x[2] + 2) ** 2

    seen = []
    result = jaxga.minimize(f, bounds, x0=[0.7, 0, 5], seed=0, max_evals=3000)
    assert result.x.tolist() == [pytest.approx(3e12, rel=1e-4), 1, pytest.approx(-2, abs=1e-4)]
    seen = np.array(seen)
    assert seen[0].tolist() == [0.7, 0, 5]
    assert np.isfinite(seen).all()
    assert seen[:, 0].min() >= 0
    assert seen[:, 1].max() == 1


@pytest.mark.parametrize("upper", [1e30, np.inf])
def test_an_exponential_is_fitted_between_huge_bounds(upper):
    def misfit(p):
        return np.sum((p[0] * np.exp(-p[1] * t) + p[2] - y) ** 2)

    t = np.linspace(0, 4, 50)
    y = 2.5 * np.exp(-1.3 * t) + 0.5
    result = jaxga.minimize(misfit, [(1e-9, upper)] * 3, x0=[1, 1, 1], seed=0, max_evals=3000)
    assert result.x.tolist() == pytest.approx([2.5, 1.3, 0.5], rel=1e-4)


def test_open_sides_keep_grids_logarithms_and_leaf_dtypes():
    bounds = {"n": Integer(1, None), "r": Real(1e-3, None, log=True), "s": Real(None, 0, step=0.5)}
    read = read_variables(bounds, {"n": 4, "r": 2, "s": -1})
    assert read.x_of(read.x0) == {"n": 4, "r": 2, "s": -1}
    x = read.x_of(np.linspace(*read.searched[:2], 999))
    assert (x["n"][::998].tolist(), x["r"][::998].tolist()) == ([1, 2**53], [1e-3, 2e30])
    assert {1, 2, 3, 4, 5} < set(x["n"])
    assert not (x["s"] % 0.5).any()
    assert (read.unbounded_at(read.x0), read.unbounded_at(read.searched.upper)) == (None, "x['n']")
    half = read_variables(
        ({"a": np.float16(0), "b": None}, {"a": None, "b": None}), {"a": 1, "b": None}
    )
    assert half.x_of(half.searched.upper) == {"a": np.finfo(np.float16).max, "b": None}


def test_a_stored_search_keeps_its_scale_and_notices_another():
    read = functools.partial(read_variables, [(0, 1e30), (0, 1)])
    assert read([1, 1], stored={}).scale is None
    stored = read([1, 1]).description()
    assert read([1, 1], stored=stored).difference(stored) is None
    assert "x0" in read([2, 1], stored=stored).difference(stored)
    assert read([1e29, 1]).scale is read().scale is None


@pytest.mark.parametrize(
    ("name", "stored_fun", "settings"),
    [
        ("huge", 3.41572858335684, {"bounds": [(1e-9, 1e30)] * 2}),
        ("log", 0.0084951125, {"bounds": [(1e-3, 1e3), (1, 500)], "log": 1, "integrality": [0, 1]}),
    ],
)
def test_a_released_checkpoint_resumes_on_its_own_scale(tmp_path, name, stored_fun, settings):
    """Release 6df46b8 wrote each file by this same call, with max_evals=200."""

    def f(x):
        calls.append(x)
        return float(np.sum((np.log1p(x) - 2) ** 2))

    path = shutil.copy(Path(__file__).with_name(f"checkpoint-6df46b8-{name}.npz"), tmp_path)
    for budget in (400, 600):
        calls = []
        result = search(f, x0=[1, 1], max_evals=budget, checkpoint=path, **settings)
        assert budget - 50 < result.nfev <= budget
        assert len(calls) < 260
        assert result.fun <= stored_fun


def test_a_search_that_runs_off_to_infinity_is_no_success():
    result = search(lambda x: x[1] - x[0], [(0, None), (0, 1)], x0=[1, 1])
    assert not result.success
    assert "x[0]" in result.message
    assert np.isfinite(result.x).all()


def test_units_are_refused_wherever_they_stand():
    units = pytest.importorskip("astropy.units")
    mm, box = units.mm, [(0, 9)] * 2
    for bounds, settings in [
        ([(2 * mm, 5 * units.cm)], {}),
        (([1, 2, 3] * mm, [4, 5, 6] * mm), {}),
        ([[0, 1]] * mm, {}),
        (zip([0] * mm, [1] * mm, strict=True), {}),
        (({"a": 0}, {"a": 1 * mm}), {}),
        ({"a": (0, 1 * mm)}, {}),
        ({"a": Real(0, 1, step=1 * mm)}, {}),
        ({"a": (0, 1)}, {"x0": {"a": 1 * mm}}),
        (({"a": 0}, {"a": 1}), {"x0": {"a": 1 * mm}}),
        (box, {"x0": [1, 1] * mm}),
        (box, {"step": [0, 1 * mm]}),
    ]:
        with pytest.raises(TypeError, match=r"has units \(mm"):
            jaxga.minimize(never_called, bounds, **settings)
    with pytest.raises(TypeError, match=r"upper has units \(mm"):
        jaxga.spaces.Torus([0], [1] * mm)
    with pytest.raises(TypeError, match=r"x0 has units \(mm"):
        jaxga.DE(jaxga.spaces.Torus([0], [1])).init(jax.random.key(0), [1] * mm)
    with pytest.raises(TypeError, match="timedelta64"):
        read_variables([(np.timedelta64(1, "s"), np.timedelta64(1, "h"))])
    assert read_variables([(0 * units.one, 2 * units.one)]).last == 2
    read = read_variables({"a": Choice([1, 2] * mm)}, {"a": 0.2 * units.cm})
    assert read.x_of(read.x0)["a"] == 2 * mm


def test_labels_that_disagree_are_refused():
    pandas = pytest.importorskip("pandas")
    low, high = pandas.Series({"unit": 0, "share": 0}), pandas.Series({"unit": 1, "share": 1})
    table, other = pandas.DataFrame({"low": low, "high": high}), high[::-1]
    for bounds, settings in [
        ((low, other), {}),
        ((table, table[::-1] + 1), {}),
        (({"a": low}, {"a": other}), {}),
        ({"a": (low, other)}, {}),
        ((low, high), {"x0": other}),
        ((low, high), {"x0": [high, other]}),
        ((low, high), {"x0": pandas.DataFrame([other])}),
        (table, {"x0": other}),
        (table, {"step": other}),
        (table, {"integrality": other > 0}),
        ([(0, 1)] * 2, {"x0": high, "log": other < 0}),
    ]:
        with pytest.raises(ValueError, match=r"\['share', 'unit'\].*matched by position"):
            jaxga.minimize(never_called, bounds, **settings)
    with pytest.raises(ValueError, match="labels"):
        jaxga.spaces.Bounded(low, other)
    with pytest.raises(ValueError, match="labels"):
        jaxga.DE(jaxga.spaces.Bounded(low, high)).init(jax.random.key(0), other)
    read = read_variables(table, high, step=pandas.Series([1, 0]))
    assert list(read.columns(read.x0)) == ["unit", "share"]
    with pytest.raises(ValueError, match="labels"):
        read.vector_of(other, "x")
    assert read_variables(pandas.Series({"a": (0, 1), "b": (0, None)}), [1, 1]).labels == ("a", "b")
    by_name = pandas.Series({"b": 1, "a": 0})
    assert read_variables({"a": (0, 1), "b": (0, 1)}, by_name).x0.tolist() == [0, 1]
    with pytest.raises(IndexError) as caught:
        search(lambda p: p["share"], (low, high))
    assert "pass a dict as the bounds" in " ".join(caught.value.__notes__)


def test_two_arrays_of_two_warn_where_both_readings_give_every_variable_a_width():
    def read(lower, upper):
        return read_variables((np.array(lower), jnp.array(upper)))

    with pytest.warns(UserWarning, match=r"read as \(lower, upper\).*\[\(0, 1\), \(10, 20\)\]"):
        assert read([0, 1], [10, 20]).last.tolist() == [10, 20]
    with pytest.warns(UserWarning, match=r"\[\(-5, 5\), \(-5, 5\)\]"):
        read([-5, 5], [-5, 5])
    with pytest.raises(ValueError, match=r"variable 1 .*\[\(0, 9\), \(1, 2\)\]"):
        read([0, 9], [1, 2])
    with warnings.catch_warnings(action="error"):
        for sides in (([0, 0], [1, 2]), ([0, 1], [1, 2]), ([0, 1], [0, 2]), ([0, 1], [9, 2])):
            read(*sides)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Pipe:
    radius: float
    bends: np.ndarray

    def __post_init__(self):
        if not isinstance(self.radius, float) or self.radius < 0.5 or self.bends.shape != (2,):
            raise ValueError("no such pipe")


@pytest.mark.parametrize("dtype", [None, float])
def test_a_dataclass_that_checks_its_fields_sees_only_real_points(dtype):
    bounds = Pipe(1.0, np.zeros(2)), Pipe(4.0, np.ones(2))
    result = search(
        lambda pipe: (pipe.radius - 2.1) ** 2 - pipe.bends.sum(),
        bounds,
        x0=Pipe(1.0, np.zeros(2)),
        step=0.5,
        dtype=dtype,
    )
    assert (result.x.radius, result.x.bends.tolist()) == (2, [1, 1])
    with pytest.raises(ValueError, match=r"x0.radius = 9.0 is outside"):
        read_variables(bounds, Pipe(9.0, np.zeros(2)))
    with pytest.raises(ValueError, match=r"shaped like the bounds, a Pipe with .radius"):
        read_variables(bounds, [1, 0, 0])


def test_a_plain_dataclass_is_told_how_to_register():
    plain = dataclasses.make_dataclass("Plain", ["a"])
    for build in (
        lambda: read_variables((plain(0), plain(1))),
        lambda: read_variables(({"in": plain(0)}, {"in": plain(1)})),
        lambda: jaxga.spaces.Bounded(plain(0), plain(1)),
        lambda: jaxga.spaces.Bounded(0, 1, like=plain(0)),
    ):
        with pytest.raises(TypeError, match=r"Plain.*register_dataclass"):
            build()


def test_one_mark_in_a_list_serves_every_variable():
    read = read_variables([(1, 9)] * 3, integrality=[True], periodic=[False], log=[True])
    assert (read.step.tolist(), read.scale.log.tolist()) == ([1] * 3, [True] * 3)
    assert jaxga.spaces.Bounded([0, 0], [9, 9], integrality=[True]).grid.step.tolist() == [1, 1]
