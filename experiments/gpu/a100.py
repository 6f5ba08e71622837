"""Compiling for an A100 without one, which XLA's CUDA back end can do from its description."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from experiments.gpu.settings import A100_BYTES, for_a_gpu
from experiments.measure import MissingPeer

_DESCRIPTION = f"""
gpu_device_info {{
  threads_per_block_limit: 1024
  threads_per_warp: 32
  shared_memory_per_block: 49152
  shared_memory_per_core: 167936
  shared_memory_per_block_optin: 166912
  threads_per_core_limit: 2048
  core_count: 108
  fpus_per_core: 64
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  memory_bandwidth: 1555000000000
  l2_cache_size: 41943040
  clock_rate_ghz: 1.41
  device_memory_size: {A100_BYTES}
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  cuda_compute_capability {{ major: 8 }}
}}
platform_name: "CUDA"
dnn_version_info {{ major: 9 minor: 12 }}
device_description_str: "A100"
"""


class Compiled(NamedTuple):
    seconds: float  # to trace, lower and compile
    bytes_used: int
    hlo: str  # after optimization
    thunks: str  # what the host launches, in order
    ptx: str


def _toolkit() -> str:
    """The folder of the CUDA toolkit, whose assembler and math library XLA needs."""
    assembler = shutil.which("ptxas")
    guesses = [os.environ.get("CUDA_HOME"), assembler and Path(assembler).resolve().parents[1]]
    for folder in filter(None, [*guesses, "/usr/local/cuda"]):
        if Path(folder, "nvvm", "libdevice").is_dir():
            return str(folder)
    raise MissingPeer("This needs the CUDA toolkit: install it, and set CUDA_HOME to its folder.")


def _device() -> Any:
    try:
        return topologies.get_topology_desc(
            "a100", "cuda", target_config=_DESCRIPTION, topology="1x1x1"
        ).devices[0]
    except (NotImplementedError, RuntimeError) as error:
        raise MissingPeer(
            f"This needs XLA's CUDA back end ({error}): pip install '.[gpu-report]'."
        ) from None


def compiled(function: Callable[[Any], Any], operand: jax.ShapeDtypeStruct) -> Compiled:
    on_device = operand.update(sharding=jax.sharding.SingleDeviceSharding(_device()))
    with tempfile.TemporaryDirectory() as folder, for_a_gpu():
        options: Any = {"xla_gpu_cuda_data_dir": _toolkit(), "xla_dump_to": folder}
        started = time.perf_counter()
        program: Any = jax.jit(function).lower(on_device).compile(options)
        seconds, used = time.perf_counter() - started, program.memory_analysis()

        def dumped(pattern: str) -> str:
            return "\n".join(path.read_text() for path in sorted(Path(folder).glob(pattern)))

        size = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        texts = program.as_text(), dumped("*thunk_sequence.txt"), dumped("*.ptx")
        return Compiled(seconds, size + used.generated_code_size_in_bytes, *texts)
