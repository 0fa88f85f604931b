"""The fast path can always be left out."""

import ast
import importlib
import json
import sys
import types

import jax
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, close, python
from ueg_jax._once import once
from ueg_jax.compiler import back_ends, dispatch, support
from ueg_jax.compiler.cpu import runtime
from ueg_jax.compiler.cpu.kernel import Kernel

PW92_AT_RS_1 = -0.059774  # Perdew and Wang's formula, as Libxc gives it
CPU = jax.devices("cpu")[0]

A_USERS_SCRIPT = """
import json, warnings
import jax, numpy as np
{before}
import ueg_jax as ueg
from ueg_jax.interop.libxc import LibXCFunctional

pw92, n = ueg.functional("pw92"), np.full(5, 3 / (4 * np.pi))
def mean_of_three(n):
    return jax.lax.fori_loop(0, 3, lambda _, total: total + ueg.evaluate(pw92, n + 0 * total).zk / 3, 0 * n)

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    energies = [
        ueg.evaluate(pw92, np.resize(n, 200_000)).zk[-1],
        jax.jit(mean_of_three)(n)[0],
        LibXCFunctional("lda_c_pw", 1).compute(n)["zk"][0, 0],
    ]
    fast = "ueg_kernel" in jax.jit(mean_of_three).lower(n).as_text()
print(json.dumps([list(map(float, energies)), fast, [str(warning.message) for warning in caught]]))
ueg.evaluate(pw92, np.resize(n, 200_000))  # still running as the interpreter exits
"""


def run_script(before="", **environment):
    """Whether it took the fast path, and its warnings."""
    output = python("-c", A_USERS_SCRIPT.format(before=before), JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", **environment)
    energies, fast, warnings = json.loads(output)
    close(energies, PW92_AT_RS_1, atol=5e-7)
    return fast, warnings


@pytest.mark.slow
def test_an_untested_flag_gives_plain_results_and_one_warning():
    fast, (warning,) = run_script(XLA_FLAGS="--xla_dump_to= --xla_cpu_enable_fast_math=true")
    assert not fast
    assert "--xla_cpu_enable_fast_math=true" in warning and "xla_dump" not in warning


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536 --xla_cpu_prefer_vector_width=128",
        "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1 --xla_gpu_autotune_level=0",
    ],
)
def test_harmless_flags_keep_the_speed(flags):
    assert run_script(XLA_FLAGS=flags) == (True, [])


@pytest.mark.slow
def test_a_jax_that_lacks_a_name_gives_plain_results_and_one_warning():
    # Equinox reads the name too, as it is imported.
    fast, (warning,) = run_script("import equinox, jax.interpreters.batching as b; del b.primitive_batchers")
    assert not fast and "primitive_batchers" in warning


@pytest.mark.slow
def test_the_switch_needs_nothing_of_the_compiler():
    assert run_script("import sys; sys.modules['llvmlite'] = None", UEG_JAX_TUNED="0") == (False, [])


def test_the_switch(monkeypatch):
    monkeypatch.setattr(dispatch, "call", lambda *_: pytest.fail("took the fast path"))
    monkeypatch.setenv("UEG_JAX_TUNED", "0")
    close(ueg.evaluate(ueg.functional("pw92"), 3 / (4 * np.pi)).zk, PW92_AT_RS_1, atol=5e-7)
    monkeypatch.setenv("UEG_JAX_TUNED", "maybe")
    with pytest.raises(ValueError, match="UEG_JAX_TUNED must be 0 or 1, not 'maybe'"):
        ueg.evaluate(ueg.functional("pw92"), 1.0)


@pytest.mark.parametrize(
    ("flags", "untested"),
    [
        ("", []),
        ('--xla_dump_to="my logs"  --xla_force_host_platform_device_count=4 --xla_cpu_enable_fast_math=false', []),
        ("--xla_cpu_enable_fast_math --xla_gpu_anything", ["--xla_cpu_enable_fast_math"]),
        ("flags.txt", ["flags.txt"]),  # XLA reads its flags from that file
        ("--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1,other", None),
    ],
)
def test_flags_are_untested_unless_listed(flags, untested):
    assert support.untested_flags(flags) == ([flags] if untested is None else untested)


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def test_only_one_module_imports_jaxs_unstable_names():
    unstable = ("jax.extend", "jax.interpreters", "jax._src", "jax.experimental", "jax.ffi", "jaxlib")
    files = (ROOT / "ueg_jax").rglob("*.py")
    assert [f.name for f in files if any(name.startswith(unstable) for name in imports_of(f))] == ["unstable.py"]


UNSTABLE = [x for x in imports_of(ROOT / "ueg_jax/compiler/unstable.py") if x.startswith("jax.")]
FOR_THE_CACHE = [x for x in UNSTABLE if "compilation_cache" in x or "serialize_executable" in x]


@pytest.mark.parametrize("path", UNSTABLE)
def test_each_missing_name_is_found_before_it_is_needed(path, monkeypatch):
    """A name that only the cache of XLA's programs needs leaves the fast path on."""
    module, _, name = path.rpartition(".")
    monkeypatch.delattr(importlib.import_module(module), name)
    for loaded in [key for key in sys.modules if key.startswith("ueg_jax.compiler.")]:
        monkeypatch.delitem(sys.modules, loaded)
        monkeypatch.delattr(sys.modules["ueg_jax.compiler"], loaded.split(".")[2], raising=False)
    assert support.obstacle() is None if path in FOR_THE_CACHE else name in support.obstacle()


@pytest.mark.usefixtures("on_the_cpu")
@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize("tested", ["NEWEST_TESTED", "TESTED_LLVMLITE", "TESTED_PLATFORMS"])
def test_what_is_untested_is_tried_out(tested, broken, monkeypatch):
    monkeypatch.setattr(support, tested, ())
    monkeypatch.setattr(support, "all_devices", lambda: [CPU])
    monkeypatch.setattr(support, "_working_platforms", once(support._working_platforms.__wrapped__))
    if not broken:
        assert jax.jit(support.fast_path_is_open)()
        return
    monkeypatch.setattr(dispatch, "call", lambda f, scale, grids: [scale * grids[0]])
    with pytest.warns(UserWarning, match="plain JAX's speed.*AssertionError"):
        assert not support.fast_path_is_open()
    assert not support.fast_path_is_open()  # and no second warning


class Card:
    platform = "gpu"
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 13000")


def test_a_gpu_needs_neither_the_linker_nor_tested_flags_nor_posix(monkeypatch):
    monkeypatch.setattr(runtime, "start", lambda: int("no linker"))
    assert "no linker" in support.obstacle(CPU)
    monkeypatch.setattr(sys, "platform", "win32")
    assert "Windows" in support.obstacle(CPU) and "newer" not in support.obstacle(CPU)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    monkeypatch.setattr(support, "NEWEST_TESTED", (99,))
    assert support.obstacle(Card()) is None


def test_beside_a_gpu_a_cpu_without_kernels_gets_plain_operations(monkeypatch):
    assert support.fast_path_is_open()  # settled once in a process, so before the mocks
    monkeypatch.setattr(support, "all_devices", lambda: [Card(), CPU])
    monkeypatch.setattr(support, "obstacle", lambda device: "it has no linker" if device is CPU else None)
    monkeypatch.setattr(support, "cuda_obstacle", lambda device: None)
    monkeypatch.setattr(back_ends.CPU, "is_disabled", False)
    with pytest.warns(UserWarning, match="on the CPU, evaluate runs at plain JAX's speed, because it has no linker"):
        assert support._working_platforms.__wrapped__() == {"gpu"}
    traced = jax.jit(ueg.evaluate).trace(ueg.functional("wigner"), np.ones(11))
    assert "ueg_kernel" not in traced.lower(lowering_platforms=("cpu",)).as_text()


def test_a_card_that_fails_the_trial_gets_xlas_kernels_and_one_warning(monkeypatch):
    assert support.fast_path_is_open()
    monkeypatch.setattr(support, "all_devices", lambda: [Card(), CPU])
    monkeypatch.setattr(support, "NEWEST_TESTED", (99,))
    monkeypatch.setattr(support, "_self_test", lambda device: device is CPU or int("no compiler in the driver"))
    monkeypatch.setattr(back_ends.CUDA, "is_disabled", False)
    with pytest.warns(UserWarning, match="XLA's slower kernels.*no compiler in the driver") as warnings:
        assert support._working_platforms.__wrapped__() == {"gpu", "cpu"}
    traced = jax.jit(ueg.evaluate).trace(ueg.functional("wigner"), np.ones(13))
    assert len(warnings) == 1 and "ueg_kernel" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_trial_runs_a_kernel_on_several_threads(monkeypatch):
    plans, plan = [], Kernel._plan
    monkeypatch.setattr(Kernel, "_plan", lambda *given: plans.append(plan(*given)) or plans[-1])
    support._self_test(CPU)
    assert max(plan.threads for plan in plans) > 1
