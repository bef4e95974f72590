"""Every algorithm's whole loop lowers for a GPU and a TPU, with nothing that would hurt there."""

import re
from functools import partial

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga._runtime.versions import enable_x64
from jaxga.algorithms.portfolio import Portfolio
from jaxga.spaces import Bounded, Extended, Mirrored, Quotient, Torus

PLATFORMS = ["cuda", "tpu"]
BOX = [-5.0] * 4, [5.0] * 4
F = jaxga.problems.rotated(jaxga.problems.rastrigin, jaxga.problems.random_rotation(4))


def islands(space):
    return jaxga.Islands([jaxga.MGG(space), jaxga.CHC(space)], 4, migrants=2, ring="fixed")


def sharded(space):
    return jaxga.DPMBGA(space, mesh=jax.make_mesh((1,), ("islands",), devices=jax.devices()[:1]))


# Every space is here too.
CASES = {
    "CHC": (jaxga.CHC, Extended),
    "MGG": (jaxga.MGG, Torus),
    "MGG-QR": (partial(jaxga.MGG, crossover=jaxga.crossover.UNDX(basis="qr")), Bounded),
    "EMGG": (jaxga.EMGG, partial(Bounded, step=0.2)),
    "DPMBGA": (jaxga.DPMBGA, Bounded),
    "DPMBGA-sharded": (sharded, Quotient),
    "Islands": (islands, Quotient),
    "GA": (jaxga.GA, Mirrored),
    "JGG": (jaxga.JGG, Bounded),
    "BES": (jaxga.BES, Bounded),
    "NSGA2": (partial(jaxga.NSGA2, objectives=2), Bounded),
    "G3": (jaxga.G3, Bounded),
    "DE": (jaxga.DE, Bounded),
    "ES": (jaxga.ES, Bounded),
    "OpenES": (jaxga.OpenES, Bounded),
    "Portfolio": (Portfolio, Bounded),
    "wide": (partial(Portfolio, batch_size=64), Bounded),
}


def lowered(fn, platform, *args):
    exported = jax.export.export(jax.jit(fn), platforms=[platform])(*args)
    assert exported.platforms == (platform,)
    return re.sub(r"(?m)^#loc.*$| loc\(.*$", "", exported.mlir_module())


def faults(text):
    """Names what an accelerator would run slowly, or with fewer digits."""
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    found = {
        "callback": re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack", text),
        "float64": re.search(r"[<x]f64>", text),
        "half precision": re.search(r"[<x]b?f16>", text),
        "rounded product": any(line.count("HIGHEST") != 2 for line in products),
    }
    return [name for name, present in found.items() if present]


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_unless("CHC-*", "Portfolio-*")
def test_the_whole_loop_lowers_cleanly(name, platform):
    make, space = CASES[name]
    algo = make(space(*BOX, dtype=np.float32))
    f = (lambda x: (F(x), x[0])) if name == "NSGA2" else F
    run = partial(jaxga.run, algo, f, max_evals=10_000, target=None if name == "NSGA2" else 1e-3)
    text = lowered(run, platform, jax.random.key(0))
    assert "stablehlo.while" in text
    assert "stablehlo.dot_general" in text
    assert faults(text) == []


def test_no_public_algorithm_is_left_out():
    kinds = [getattr(jaxga, name) for name in jaxga.__all__]
    names = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, jaxga.Algorithm)}
    assert names - CASES.keys() == {"Algorithm"}


def test_a_gpu_gets_all_the_eigendecompositions_as_one_batch():
    run = partial(jaxga.run, jaxga.DPMBGA(Bounded(*BOX)), F, max_evals=10_000)
    calls = re.findall(r"custom_call @cusolver_syev.*", lowered(run, "cuda", jax.random.key(0)))
    assert len(calls) == 1
    assert "tensor<16x4x4xf32>" in calls[0]


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize(
    ("fault", "fn"),
    [
        ("rounded product", lambda x: x @ x),
        ("rounded product", lambda x: jnp.matmul(x, x, precision="high")),
        ("half precision", lambda x: x.astype(jnp.bfloat16) + 1),
        ("float64", lambda x: x * np.float64(2)),
    ],
)
def test_each_fault_is_found(fault, fn, platform):
    with enable_x64():
        assert faults(lowered(fn, platform, np.eye(2, dtype=np.float32))) == [fault]


def test_a_host_callback_is_found_and_cannot_be_exported():
    def on_host(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), np.float32), x)

    assert faults(jax.jit(on_host).lower(np.float32(1)).as_text()) == ["callback"]
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowered(on_host, "cuda", np.float32(1))
