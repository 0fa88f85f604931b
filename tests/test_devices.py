"""The choice of a device, and the names that a later JAX may lack."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import ROOT, close, python
from ueg_jax import _compat, _devices, _memory
from ueg_jax.cli import main
from ueg_jax.interop.libxc import LibXCFunctional

HAS_GPU = jax.default_backend() == "gpu"

MAIN_JOB = """
import jax
from ueg_jax.cli import main
assert main() == 0
print(jax.config.jax_platforms)
"""


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
@pytest.mark.parametrize("command", ["fit", "train", "score pbe"])
def test_a_missing_device_gives_one_message(command, tmp_path, capsys):
    assert main([*command.split(), "--device", "gpu", "--out", str(tmp_path)]) == 2
    *_, last = lines = capsys.readouterr().err.splitlines()
    assert last.startswith("error: the device gpu was asked for, but JAX finds no GPU") and len(lines) <= 2


def test_python_has_the_same_choice():
    model, data = ueg.functional("wigner"), ueg.qmc("ceperley_alder_1980")[:7]
    with pytest.raises(ValueError, match=r"""device must be "cpu" or "gpu", not 'cuda'"""):
        ueg.fit(model, data, device="cuda")
    results = [ueg.fit(model, data, device=device).parameters for device in (None, "cpu", *["gpu"] * HAS_GPU)]
    close([list(result.values()) for result in results], [list(results[0].values())] * len(results), rtol=1e-6)


@pytest.mark.slow
def test_the_main_job_starts_no_accelerator(tmp_path):
    assert python("-c", MAIN_JOB, "fit", folder=tmp_path, JAX_PLATFORMS="").splitlines()[-1] == "cpu"


def test_only_a_lack_of_memory_becomes_a_memory_error():
    with pytest.raises(MemoryError, match="the device cpu:0 is full"), _devices.on_device("cpu"):
        jnp.zeros(10**15).block_until_ready()
    with pytest.raises(ValueError, match="something else"), _devices.on_device("cpu"):
        raise ValueError("something else")


def test_sizes_are_checked_against_the_device(monkeypatch):
    class Card:
        platform, id, device_kind = "gpu", 0, "a small card"

        def memory_stats(self):
            return {"bytes_limit": 10**9}

    monkeypatch.setattr(_memory, "current_device", Card)
    with pytest.raises(ValueError, match=r"about 2 GB of memory, and the device gpu:0 \(a small card\) has 1 GB"):
        _memory.check_arrays("a system", 2e9, "make it smaller")


def test_a_program_on_the_host_computes_on_the_host(monkeypatch):
    platforms, evaluate = [], ueg.interop.host.evaluate_on

    def watched(*arguments, **options):
        result = evaluate(*arguments, **options)
        platforms.append(result.zk.device.platform)
        return result

    monkeypatch.setattr(ueg.interop.host, "evaluate_on", watched)
    LibXCFunctional("lda_x", 1).compute(np.ones(3))
    assert platforms == ["cpu"]


def test_only_one_module_reads_jax_core():
    files = (ROOT / "ueg_jax").rglob("*.py")
    assert [file.name for file in files if re.search(r"jax\.core\b", file.read_text("utf-8"))] == ["_compat.py"]


def test_a_jax_without_its_unstable_names_gives_the_same_results(monkeypatch):
    monkeypatch.delattr(jax.core, "eval_context")
    monkeypatch.delattr(jax.core, "eval_jaxpr")
    close(LibXCFunctional("lda_x", 1).compute(np.ones(3))["zk"], -0.75 * (3 / np.pi) ** (1 / 3), rtol=1e-14)
    close(jax.grad(lambda x: ueg.grid_sum(lambda n: x * n, jnp.arange(10.0), block=3))(2.0), 45, rtol=1e-15)


def test_a_flag_that_xla_has_dropped_does_not_cost_the_others(monkeypatch):
    monkeypatch.setattr(_compat, "_FAST_COMPILE_FLAGS", {"xla_no_such_flag": True, "xla_backend_optimization_level": 1})
    assert _compat.fast_compile_flags.__wrapped__() == {"xla_backend_optimization_level": 1}
