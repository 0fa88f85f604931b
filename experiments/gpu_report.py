"""Compile for an H100 on a machine that need not have one, and count XLA's launches and scratch memory.

Nothing is run, so these are counts and not timings. It needs the [cuda] extra; `make gpu-report` installs that in an
environment of its own.
"""

import argparse
import dataclasses
import os
import re
import sys
from collections.abc import Callable
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
import tutorial
import workloads
from jax.experimental import topologies

import ueg_jax as ueg
from ueg_jax import kohn_sham
from ueg_jax.kohn_sham.systems import for_accelerator
from ueg_jax.tables.text import as_markdown

POINTS = 10**8

# NVIDIA's figures for the H100 SXM, as the fields of XLA's description of a device.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def on_an_h100() -> jax.NamedSharding:
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    )
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices
    return jax.NamedSharding(jax.sharding.Mesh([device], "x"), jax.P())


def launches(text: str) -> dict[str, int]:
    """Those that a compiled module makes once, those in the bodies of its loops, and all that it makes in a run."""
    computations = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    (entry,) = re.findall(r"^ENTRY (%\S+)", text, re.MULTILINE)

    def count(name: str) -> int:
        return len(re.findall(r" (?:fusion|custom-call|copy)\(", computations[name]))

    def in_all(name: str) -> int:
        loops = re.findall(r' while\(.*?body=(%[\w.\-]+).*?"known_trip_count":\{"n":"(\d+)"', computations[name])
        return count(name) + sum(int(trips) * in_all(body) for body, trips in loops)

    bodies = re.findall(r" while\(.*?body=(%[\w.\-]+)", text)
    return {"launches": count(entry), "and for a block": sum(map(count, bodies)), "in all": in_all(entry)}


def measure(f: Callable[..., Any], model: ueg.Functional, device: jax.NamedSharding) -> dict[str, Any]:
    def on_device(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, "float64", sharding=device)

    parameters = jax.tree.map(lambda x: on_device(x.shape), model)
    grids = jax.tree.map(lambda _: on_device((POINTS,)), workloads.inputs(model, 1))
    compiled = jax.jit(f).lower(parameters, grids).compile()
    return launches(compiled.as_text()) | {"scratch (GB)": compiled.memory_analysis().temp_size_in_bytes / 1e9}


def self_consistent_step(device: jax.NamedSharding) -> dict[str, Any]:
    """That of train_self_consistent.py, with the blocks that a GPU gets."""
    import train_self_consistent as example

    batch = kohn_sham.stack(kohn_sham.system(x.mol, grid=1, platform="gpu") for x in example.references)
    given = example.network, example.optimizer.init(example.network), (batch, *example.data[1:])
    return {"step": "train_self_consistent.py"} | _of_step(example.step, given, device)


def tutorial_step(device: jax.NamedSharding) -> dict[str, Any]:
    """That of the tutorial on an architecture of one's own, likewise."""
    step, (*given, batch, ions) = tutorial.step_and_arguments()
    given += [dataclasses.replace(batch, systems=for_accelerator(batch.systems)), for_accelerator(ions)]
    return {"step": tutorial.PAGE.name} | _of_step(step, given, device)


def _of_step(step: Any, given: Any, device: jax.NamedSharding) -> dict[str, Any]:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=device), given)
    compiled = jax.jit(step.__wrapped__).lower(*shapes).compile()  # without this host's compiler options
    text, memory = compiled.as_text(), compiled.memory_analysis()
    calls = sorted(set(re.findall(r'custom_call_target="([^"]+)"', text)))
    to_host = [name for name in calls if "callback" in name] + re.findall(r" (infeed|outfeed|send|recv)\(", text)
    return {
        "callbacks to the host": len(to_host),
        "library calls": ", ".join(calls),
        "arguments (GB)": memory.argument_size_in_bytes / 1e9,
        "scratch (GB)": memory.temp_size_in_bytes / 1e9,
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    models = workloads.models()
    work = {
        "order 1": workloads.evaluate,
        "training step": workloads.training_step,
        "step by grid_sum": workloads.training_step_in_blocks,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=models, default=list(models))
    parser.add_argument("--work", nargs="+", choices=work, default=list(work))
    arguments, device = parser.parse_args(), on_an_h100()
    rows = []
    for name in arguments.models:
        for label in arguments.work:
            rows.append({"model": name, "work": label} | measure(work[label], models[name], device))
            print(rows[-1], file=sys.stderr, flush=True)
    print(f"JAX {jax.__version__}, compiled for an H100, on {POINTS:,} polarized float64 points:\n")
    print(as_markdown(rows, 3) if rows else "(none)")
    print(
        f"\nSteps of training through SCFs:\n\n{as_markdown([self_consistent_step(device), tutorial_step(device)], 3)}"
    )


if __name__ == "__main__":
    main()
