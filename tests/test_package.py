"""The package as a whole: its imports, its layers and its wheel."""

import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxga"
# Parts of the package, from the lowest layer to the highest. The longest name that fits counts.
LAYERS = [
    "_checks _layout _plain _pytree _version _kernels _kinds _runtime",
    "_engine.records _engine.ranking _objective _problem.values _problem.precision",
    "spaces crossover mutation selection problems _operator",
    "_problem algorithms.starting algorithms.subclassing",
    "_engine.step",
    "algorithms",
    "_engine",
    "_stored _evaluate",
    "_search bias plots",
    "__init__",
    "experiments",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def python(*arguments, cwd=ROOT):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_import_is_light_and_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxga
jaxga.CHC(jaxga.spaces.Torus([0], [1]))
print(sorted({"matplotlib", "rich", "scipy", "optax"} & set(sys.modules)))
print([name for name, value in before.items() if jax.config.values[name] != value])
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend has started.
"""
    assert python("-c", script).split() == ["[]", "[]"]


def parts_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def imports_of(path):
    """Yields the dotted name of everything that a file imports from jaxga, less "jaxga"."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [
        node
        for node in tree.body
        if "TYPE_CHECKING" not in ast.unparse(getattr(node, "test", ast.Pass()))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *parts in ((start + alias.name).split(".") for alias in node.names):
                if package == "jaxga":
                    yield parts


def level_of(parts):
    names = (".".join(parts[:length]) for length in (2, 1))
    return next((LEVEL[name] for name in names if name in LEVEL), None)


def test_imports_point_down_the_layers():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = level_of(parts_of(path))
        assert own is not None, f"{path} belongs to no layer"
        for parts in imports_of(path):
            other = level_of(parts)
            if (LEVEL["__init__"] if other is None else other) > own:
                upward.append((".".join(parts_of(path)), ".".join(parts)))
    assert not upward


def test_no_module_imports_an_underscore_name_of_another():
    def is_module(parts):
        path = PACKAGE.joinpath(*parts)
        return path.is_dir() or path.with_suffix(".py").exists()

    reaches = [
        (path.name, parts)
        for path in PACKAGE.rglob("*.py")
        for parts in imports_of(path)
        if parts and parts[-1][0] == "_" and parts[-1][1] != "_" and not is_module(parts)
    ]
    assert not reaches


@pytest.mark.slow
@pytest.mark.parametrize("source", ["checkout", "git"])
def test_a_built_wheel_runs_table3_outside_the_checkout(tmp_path, source):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    origin = f"git+{ROOT.as_uri()}" if source == "git" else str(ROOT)
    python("-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, origin)
    (wheel,) = tmp_path.glob("jaxga_evo-*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "jaxga/py.typed" in names
    assert all(name.endswith((".py", "py.typed")) or ".dist-info/" in name for name in names)
    assert all(name.startswith("jaxga") and "test_" not in name for name in names)
    site = tmp_path / "site"
    python("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, wheel)
    assert python("-c", "import jaxga; print(jaxga.__file__)", cwd=site).startswith(str(site))
    flags = ["--problem", "f3", "--method", "extended", "--trials", "2"]
    assert "2/2" in python("-m", "jaxga.experiments.table3", *flags, cwd=site)
