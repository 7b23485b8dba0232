"""Compiling for an NVIDIA A100 on a machine without one, and counting the kernels that a call would launch.

Nothing can be run. Import this before JAX.
"""

import collections
import os
import re
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # the CUDA plugin then registers without looking for a driver

import jax
from jax.experimental import topologies

# The card's published specification, in XLA's terms.
_CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 166_912,
    "shared_memory_per_core": 167_936,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 79_050_250_240,
}
_FIELDS = " ".join(f"{name}: {value}" for name, value in _CARD.items())
_TARGET = (
    f"gpu_device_info {{ {_FIELDS} cuda_compute_capability {{ major: 8 }} }} "
    'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "A100"'
)
(_DEVICE,) = topologies.get_topology_desc("a100", "cuda", target_config=_TARGET, topology="1x1x1").devices
SHARDING = jax.sharding.SingleDeviceSharding(_DEVICE)
GUESSED_TRIPS = 3  # of a loop whose length depends on the data
_KERNELS = {"fusion", "custom-call", "sort", "copy"}
_OPERATION = re.compile(r" ([a-z][a-z-]*)\(")


class Cost(NamedTuple):
    kernels: int
    megabytes: float  # at the peak, beyond the arguments and the results


def cost_of(compiled):
    return Cost(sum(kernels_by_source(compiled).values()), compiled.memory_analysis().temp_size_in_bytes / 2**20)


def kernels_by_source(compiled):
    """For one call, by the loops that they lie in. Of a branch's sides, the longer counts."""
    computations, entry = {}, None
    for line in compiled.as_text().splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            lines = computations[header[2]] = []
            entry = header[2] if header[1] else entry
        elif line.startswith("  ") and computations:
            lines.append(line)

    def within(name):
        found = collections.Counter()
        for line in computations[name]:
            code = line.partition("metadata=")[0]
            operations = set(_OPERATION.findall(code))
            if "while" in operations:
                known = re.search(r'known_trip_count"?:\{"n":"(\d+)"', line)
                trips = int(known[1]) if known else GUESSED_TRIPS
                body = re.search(r"body=%([\w.-]+)", code)[1]
                label = f"{body} × {trips if known else '?'}"
                found.update({(label, *path): trips * count for path, count in within(body).items()})
            elif operations & {"conditional", "call"}:
                called = re.findall(r"%([\w.-]+)", re.split("computation|to_apply", code, maxsplit=1)[1])
                found.update(max(map(within, called), key=collections.Counter.total))
            elif operations & _KERNELS:
                found[()] += 1
        return found

    return within(entry)
