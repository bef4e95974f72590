"""The package as a whole: its imports, its layers and its wheel."""

import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_pytree _checks _random _shuffle _ranking _xla _objective _tracing _compiling _devices"
    " _digest _version",
    "spaces crossover mutation selection problems",
    "algorithms",
    "_loop _trials _history _result",
    "_minimize bias plots",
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


def test_imports_point_down_the_layers():
    upward = []
    for path in (ROOT / "jaxga").rglob("*.py"):
        level = LEVEL[path.relative_to(ROOT / "jaxga").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for package, part, *_ in (f"{name}.__init__".split(".") for name in names):
                if package == "jaxga" and LEVEL.get(part, LEVEL["__init__"]) > level:
                    upward.append((path.name, part))
    assert not upward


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
