"""Four A100s or four v5e chips that exist only as descriptions, to compile for."""

import os
from typing import Any

from jax.experimental import topologies

# XLA's cost model decides from these figures which kernels to fuse. They are an A100-40GB's.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def a100() -> list[Any]:
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = (
        'platform_name: "CUDA" device_description_str: "A100" '
        f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 8 }} }} "
        "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
    )
    return topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x4").devices


def v5e() -> list[Any]:
    # Unless it is told all this, libtpu asks a cloud's metadata server, and reports its use.
    os.environ["TPU_SKIP_MDS_QUERY"] = "1"
    os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
    os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
    os.environ["ENABLE_RUNTIME_UPTIME_TELEMETRY"] = "0"
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices


TARGETS = {"a100": a100, "v5e": v5e}
