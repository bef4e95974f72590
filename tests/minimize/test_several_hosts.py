"""`minimize` in two processes that share their trials, but not their terminals, files or clocks.

The test runs this file as a script, once for each host.
"""

import functools
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import pytest

import jaxga
from jaxga._runtime import devices
from jaxga._search import progress


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def summary(f=bowl, **settings):
    method = functools.partial(jaxga.MGG, population_size=10, children=10)
    try:
        result = jaxga.minimize(f, [(-5, 5)] * 2, method=method, trials=2, seed=0, **settings)
    except (KeyError, RuntimeError, ValueError) as error:
        return repr(error)
    return {"fun": result.trials.fun.tolist(), "nfev": result.nfev, "message": result.message}


def as_host(folder, address, index):
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    bar, own_file, endless = mock.Mock(), folder / str(index) / "run.npz", 10**9

    def only_here(**settings):
        return settings if index == 1 else {}

    with mock.patch.multiple(
        progress, _FIRST_AFTER=0, _bar_for_this_output=lambda: bar if index == 0 else None
    ):
        found = {"unbroken": summary(max_evals=900), "bars": bar.call_count}
    found["first"] = summary(max_evals=300, checkpoint=own_file)
    found["has the file"] = own_file.exists()
    found["reopened"] = summary(max_evals=100, checkpoint=own_file)
    found["resumed"] = summary(max_evals=900, checkpoint=own_file)
    found["other f"] = summary(lambda x: bowl(x) + index, max_evals=900, checkpoint=own_file)
    lone = only_here(checkpoint=folder / "lone.npz")
    found["lone"] = [summary(max_evals=budget, **lone) for budget in (300, 100)]
    for name, settings in {
        "callback": {"callback": lambda so_far: True},
        "error": {"callback": lambda so_far: so_far["absent"]},
        "ctrl-c": {"callback": lambda so_far: signal.raise_signal(signal.SIGINT)},
        "time": {"max_time": 0.01},
    }.items():
        found[name] = summary(max_evals=endless, **only_here(**settings))
    with jax.default_device(jax.local_devices()[0]):
        found["default devices"] = devices.flat_mesh(None).size
    (folder / f"{index}.json").write_text(json.dumps(found))


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": "1",
        "PYTHONPATH": str(Path(jaxga.__file__).parents[1]),
        "no_grpc_proxy": "127.0.0.1",
    }
    children = [
        subprocess.Popen([sys.executable, __file__, folder, address, index], env=env)
        for index in "01"
    ]
    try:
        assert [child.wait(timeout=240) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
    return [json.loads((folder / f"{index}.json").read_text()) for index in "01"]


def test_one_host_may_have_a_progress_bar(hosts):
    assert [host["bars"] for host in hosts] == [1, 0]
    assert hosts[0]["unbroken"] == hosts[1]["unbroken"]


def test_all_hosts_resume_from_a_file_that_one_has(hosts):
    assert [host["has the file"] for host in hosts] == [True, False]
    for host in hosts:
        assert host["first"]["nfev"] > 500
        assert host["reopened"] == host["lone"][0] == host["lone"][1] == host["first"]
        assert host["resumed"] == hosts[0]["unbroken"]


def test_a_file_that_one_host_refuses_is_refused_by_all(hosts):
    assert all("other values" in host["other f"] for host in hosts)


@pytest.mark.parametrize(
    ("cause", "words"), [("callback", "callback"), ("ctrl-c", "interrupted"), ("time", "max_time")]
)
def test_what_halts_one_host_halts_all(hosts, cause, words):
    assert hosts[0][cause] == hosts[1][cause]
    assert words in hosts[0][cause]["message"]


def test_an_error_in_one_callback_reaches_every_host(hosts):
    assert "on another host" in hosts[0]["error"]
    assert hosts[1]["error"] == "KeyError('absent')"


def test_a_default_device_keeps_the_work_on_it(hosts):
    assert [host["default devices"] for host in hosts] == [1, 1]


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores Ctrl-C.
    as_host(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
