"""Exported files, compiled and held to `evaluate`."""

import contextlib
import ctypes
import itertools
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.export.through_ctypes import calculations
from tests.semilocal.forms import network, shaken
from tests.semilocal.points import fields, inputs, sample
from tests.support import WARM, Homemade, close, python, quick, trained_network
from ueg_jax.cli import main
from ueg_jax.interop.entry_names import check_entry_name
from ueg_jax.interop.pyscf import attach

COMPILERS = {".c": ["gcc", "-std=c99"], ".f90": ["gfortran", "-std=f2008"], ".F90": ["gfortran", "-std=f2008"]}

# C runs as on this processor, and as on one without AVX2.
VARIANTS = {".c": [[], ["-D__builtin_cpu_supports(feature)=0"]], ".f90": [[]]}

needs_avx2 = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64") or "avx2" not in Path("/proc/cpuinfo").read_text(),
    reason="it needs Linux and AVX2",
)


def build(source, *options):
    """The path of a library or program, compiled with no warning."""
    compiler, standard = COMPILERS[source.suffix]
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    target = source.with_name(f"{source.name}.{len(list(source.parent.iterdir()))}.out")  # a path is loaded only once
    command = [compiler, standard, "-pedantic", "-O2", "-Wall", "-Wextra", source, *options, "-lm", "-o", target]
    run = subprocess.run(command, cwd=source.parent, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    return target


def points():
    """Libxc's seven inputs as rows: ordinary points, and then the edge cases."""
    densities = [(0.1, 0), (0, 0.1), (0, 0), (1e-9, 0), (0.1, -1e-10), (-1e-8, 0), (1e-30, 1e-30), (7e-15, 3e-15)]
    densities += [(2e-11, 2.1e-11), (0.5, 0.5), (0.1, 2e-4), (1e8, 1e7), (np.nan, 0.1)]
    edges = []
    for (up, down), (slope, alpha) in itertools.product(densities, [(0, 0), (0, 1), (1, 0.5), (3, 2)]):
        n = np.maximum([up, down], 0)
        gradient = slope * n ** (4 / 3)
        tau = (slope**2 / 16 + 4.5 * alpha) * n ** (5 / 3)  # with α = 0 it lies under τ_W
        edges.append([up, down, gradient[0] ** 2, 0.5 * gradient.prod(), gradient[1] ** 2, *tau])
    return np.hstack([inputs(sample()), np.array(edges).T])


def rounding_error(key, densities):
    """What is left where a sum cancels, as PBE's vsigma does at σ = 0: ten roundings of a term of exchange's size."""
    n = np.maximum(np.nan_to_num(densities).clip(0).sum(axis=0), 1e-15)
    fermi = np.cbrt(3 * np.pi**2 * n)
    units = {"rho": n, "sigma": (2 * fermi * n) ** 2, "tau": 0.3 * fermi**2 * n}
    names = re.findall("rho|sigma|tau", key) * (2 if key.endswith("2") else 1)
    size = 3 * fermi / (4 * np.pi) * (n / np.prod([units[name] for name in names], axis=0) if names else 1)
    return 10 * np.finfo(float).eps * size


def sensitivity(model, given, expected, **options):
    """For each output, the most that `evaluate` itself moves when its inputs move by a few roundings."""
    rng, moves = np.random.default_rng(0), []
    for _ in range(8):
        nudged = {key: x * (1 + 1e-15 * rng.uniform(-1, 1, x.shape)) for key, x in given.items()}
        others = {key: tuple(x) if len(x) > 1 else x[0] for key, x in nudged.items() if key != "rho"}
        moved = fields(ueg.evaluate(model, *nudged["rho"], **others, **options))
        moves.append({key: np.nan_to_num(np.abs(moved[key] - x)).max(axis=0) for key, x in expected.items()})
    return {key: np.max([move[key] for move in moves], axis=0) for key in expected}


# They cancel for one spin or orbital, among large coefficients, or among the units of a steep network.
ILL_CONDITIONED = ("lyp", "rscan", "tpss_c", "m06", "r2scan_chem")


def assert_matches(library, model, order, name="ueg_xc", **options):
    rows = points()
    both = {"rho": rows[:2], "sigma": rows[2:5], "tau": rows[5:]}
    total = {"rho": rows[:1] + rows[1:2], "sigma": rows[2:3] + 2 * rows[3:4] + rows[4:5], "tau": rows[5:6] + rows[6:]}
    for suffix, given in [("", both), ("_unpolarized", total)]:
        given = dict(list(given.items())[: 1 + ["lda", "gga", "mgga"].index(model.rung)])
        others = {key: tuple(x) if len(x) > 1 else x[0] for key, x in given.items() if key != "rho"}
        expected = fields(ueg.evaluate(model, *given["rho"], **others, order=order, **options))
        arrays = [np.ascontiguousarray(x.T) for x in given.values()]
        results = {key: np.full(x.T.shape, 7.0) for key, x in expected.items()}
        routine = getattr(library, name + "_fxc" * (order == 2) + suffix)
        routine(ctypes.c_size_t(rows.shape[1]), *(ctypes.c_void_p(x.ctypes.data) for x in (*arrays, *results.values())))
        noise = sensitivity(model, given, expected, order=order) if model.name.startswith(ILL_CONDITIONED) else {}
        for key, wanted in expected.items():
            np.testing.assert_array_equal(np.isnan(results[key].T), np.isnan(wanted))
            error, scale = (np.nan_to_num(np.abs(x)).max(axis=0) for x in (results[key].T - wanted, wanted))
            allowed = (1e-11 if key.startswith("v2") else 1e-12) * scale + rounding_error(key, rows[:2])
            allowed += 2 * noise.get(key, 0.0)
            worst = np.argmax(error - allowed)
            assert error[worst] <= allowed[worst], (key, suffix, error[worst], scale[worst], rows[:, worst])


def check(model, folder, order=1, **options):
    for suffix in (".c", ".f90"):
        ueg.export(model, folder / f"xc{suffix}", order=order, **options)
        for variant in VARIANTS[suffix]:
            library = ctypes.CDLL(build(folder / f"xc{suffix}", "-shared", "-fPIC", "-DUEG_XC_SELF_TEST", *variant))
            if suffix == ".c" and "name" not in options:
                assert library.main() == 0
            for each in range(1, order + 1):
                assert_matches(library, model, each, **options)


@pytest.mark.parametrize(
    "name", quick([name for name in ueg.functional_names("all") if name not in ("rpa", *WARM[1:])], "pw92")
)
def test_every_named_functional(name, tmp_path):
    model = ueg.functional(name)
    check(model.at(temperature=0.2) if isinstance(model, ueg.warm.Warm) else model, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slater+pw92", "dpi", "pbe", "r2scan_x"])
def test_second_derivatives(name, tmp_path):
    check(ueg.functional(name), tmp_path, order=2)


class WithAnMLP(ueg.Functional):
    net: eqx.nn.MLP

    def formula(self, rs, spin):
        return -jax.nn.softplus(self.net(jnp.array([jnp.log(rs), spin.zeta**2]))[0]) * (1 + jnp.sin(1 / (1 + rs))) / rs


class Elementary(ueg.Functional):
    """It has the functions and the choices that the named forms do not use."""

    def formula(self, rs, spin):
        x, odd = 1 / (1 + rs), (rs > 2) ^ (spin.zeta > 0.25)
        chosen = jnp.where(rs < 1, odd, ~odd | (rs > 9)) == (rs > 0.3)
        special = jnp.arcsin(x / 2) + jnp.arctan2(x, 1 + x * x) + jax.scipy.special.erfc(x) + jnp.arcsinh(rs)
        return -(special + x**0.37 + jnp.ceil(x + 0.1) + jnp.floor(x - 2.1) ** 2 + chosen.astype(rs.dtype)) / rs


class IgnoresTheGradient(ueg.SemilocalExchange):
    def enhancement(self, reduced):
        return 1.1


MODELS = {
    "a user's form": Homemade,
    "rare functions": Elementary,
    "a local network": trained_network,
    "a user's network": lambda: WithAnMLP(eqx.nn.MLP(2, 1, 33, 2, jax.nn.silu, key=jax.random.key(0))),
    "a semilocal network": lambda: shaken(network(ueg.functional("pbe").with_gas(ueg.functional("dpi"))), 0.3),
    "an unread input": IgnoresTheGradient,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_other_models(name, tmp_path):
    check(MODELS[name](), tmp_path)


@pytest.mark.slow
def test_the_options_of_evaluate_and_the_longest_name(tmp_path):
    check(ueg.functional("dpi"), tmp_path, name="x" * 40, threshold=1e-10, bridge=False)


@pytest.fixture(scope="module")
def pbe_source(tmp_path_factory):
    source = tmp_path_factory.mktemp("pbe") / "xc.c"
    ueg.export(ueg.functional("pbe"), source)
    return source


def run_pbe(library, count, *arrays):
    library.ueg_xc(ctypes.c_size_t(count), *(None if x is None else ctypes.c_void_p(x.ctypes.data) for x in arrays))


def test_any_count_of_points_and_outputs_that_are_null_or_overwrite_the_inputs(pbe_source):
    library, rows = ctypes.CDLL(build(pbe_source, "-shared", "-fPIC")), points()[:, :10]
    expected = fields(ueg.evaluate(ueg.functional("pbe"), *rows[:2], sigma=tuple(rows[2:5])))
    for count in range(10):
        rho, sigma, zk = rows[:2].T.copy(), rows[2:5].T.copy(), np.full(10, 7.0)
        run_pbe(library, count, rho, sigma, zk, None, None)
        run_pbe(library, count, rho, sigma, None, rho, sigma)
        close(zk, np.append(expected["zk"].ravel()[:count], [7.0] * (10 - count)), rtol=1e-12)
        for key, got, given in [("vrho", rho, rows[:2]), ("vsigma", sigma, rows[2:5])]:
            close(got.T, np.hstack([expected[key][:, :count], given[:, count:]]), rtol=1e-11)


TRAPPING_HOST = """
#define _GNU_SOURCE
#include <fenv.h>
#include <sys/mman.h>
#include <unistd.h>
#include "xc.c"

int main(void)
{
    /* Five points, after which the memory cannot be read: vacuum, empty channels, and no gradient. */
    const double given[] = {0, 0, 0.1, 0, 0, 0.1, 1e-30, -1e-10, 0.5, 0.5};
    const size_t page = sysconf(_SC_PAGESIZE);
    char *memory = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    double *rho = (double *) (memory + page) - 10, sigma[15] = {0}, zk[5], vrho[10], vsigma[15];
    mprotect(memory + page, page, PROT_NONE);
    for (int i = 0; i < 10; i++)
        rho[i] = given[i];

    feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
    const unsigned before = __builtin_ia32_stmxcsr();
    ueg_xc(5, rho, sigma, zk, vrho, vsigma);
    return __builtin_ia32_stmxcsr() != before || zk[0] != 0 || !(zk[4] < 0);
}
"""


@needs_avx2
def test_a_host_that_traps_exceptions_runs_on_and_keeps_its_settings(pbe_source):
    (host := pbe_source.with_name("host.c")).write_text(TRAPPING_HOST)
    assert subprocess.run([build(host)]).returncode == 0


@needs_avx2
@pytest.mark.parametrize(
    ("option", "is_vectorized"),
    [("-O2", True), ("-DUEG_XC_SCALAR", False), ("-ffast-math", False), ("-funsafe-math-optimizations", False)],
)
def test_only_the_vectorized_routines_need_more_than_any_x86_64_has(option, is_vectorized, pbe_source):
    _, *parts = re.split(r"^(ueg_xc\S*):$", build(pbe_source, "-S", option).read_text(), flags=re.M)
    with_avx = {name for name, code in zip(parts[::2], parts[1::2], strict=True) if re.search(r"^\tv", code, re.M)}
    assert with_avx == ({"ueg_xc_avx2", "ueg_xc_unpolarized_avx2"} if is_vectorized else set())


@needs_avx2
def test_the_vectorized_routine_is_the_one_that_runs(pbe_source):
    """The plain routine is given a wrong logarithm."""
    broken = pbe_source.with_name("broken.c")
    broken.write_text(pbe_source.read_text("utf-8").replace("log1p(", "log("), "utf-8")
    for variant, status in zip(VARIANTS[".c"], (0, 1), strict=True):
        assert subprocess.run([build(broken, "-DUEG_XC_SELF_TEST", *variant)], capture_output=True).returncode == status


def test_a_network_is_loops_over_its_weights_to_the_bit(tmp_path):
    model = trained_network()
    ueg.export(model, tmp_path / "xc.c")
    text = (tmp_path / "xc.c").read_text()
    tables = [[float(x) for x in body.split(",")[:-1]] for body in re.findall(r"_w\d+\[\d+\] = \{(.*?)\}", text, re.S)]
    assert model.weights[1].ravel().tolist() in tables
    assert text.count("tanh(") == 6  # two layers and the bound, in two routines


@pytest.mark.parametrize("suffix", [".c", ".F90"])
def test_the_self_test_passes_and_can_fail_whatever_the_model_is_called(suffix, tmp_path):
    text = 'a */ b /* ??/\n#error no\r!$omp x \\\n"\u202e\x00 é' + "long" * 90 + "\\"
    source = tmp_path / f"xc{suffix}"
    ueg.export(ueg.functional("wigner").named(text, reference=text), source, name="mine")
    assert "#error no" in source.read_text("utf-8")
    assert "mine: self-test passed" in subprocess.check_output([build(source, "-DMINE_SELF_TEST")], text=True)
    source.write_text(source.read_text("utf-8").replace("7.8", "7.9"), "utf-8")
    run = subprocess.run([build(source, "-DMINE_SELF_TEST")], capture_output=True, text=True)
    assert run.returncode != 0 and "FAILED" in run.stdout + run.stderr


def test_the_command_and_the_main_program_in_a_fortran_header(tmp_path, capsys):
    assert main(["export", "wigner", "--out", str(tmp_path / "xc.f90"), "--name", "wig", "--order", "2"]) == 0
    assert "add exchange" in " ".join(capsys.readouterr().err.split())
    text = (tmp_path / "xc.f90").read_text("utf-8")
    assert "Trans. Faraday Soc." in text and "wig_fxc(n, rho, zk, vrho, v2rho2)" in text
    (tmp_path / "main.f90").write_text(re.search(r"! +(use .*; end)", text)[1])
    assert "passed" in subprocess.check_output([build(tmp_path / "xc.f90", "main.f90")], text=True)


def test_changed_numbers_do_not_go_out_under_a_published_name(tmp_path):
    model = ueg.functional("chachiyo")
    ueg.export(jax.tree.map(lambda x: 1.1 * x, model), tmp_path / "xc.c")
    assert "chachiyo_modified, exported" in (tmp_path / "xc.c").read_text("utf-8")


class Special(ueg.Functional):
    def formula(self, rs, spin):
        return -jax.scipy.special.gammaln(3 + rs) / rs**2


class Iterated(ueg.Functional):
    def formula(self, rs, spin):
        return jax.lax.fori_loop(0, 3, lambda _, e: -1 / (rs + e * e), rs)


@pytest.mark.parametrize(
    ("model", "file", "options", "message"),
    [
        (ueg.functional("slater+rpa"), "xc.c", {}, "integral over a hole.*pw92_rpa"),
        (ueg.hole("pade"), "xc.c", {}, "integral over a hole"),
        (Special(), "xc.c", {}, "Special cannot be exported, because it uses JAX's operation '(lgamma|digamma)'"),
        (Iterated(), "xc.f90", {}, "'scan'.*Use `attach`"),
        (Homemade(), "xc.cpp", {}, "must be .c, .f90 or .F90 for source, .* not .cpp"),
        (Homemade(), "xc.c", {"name": "my xc"}, "must be a letter"),
        (Homemade(), "xc.c", {"name": "exp"}, "try 'ueg_exp'"),
        (Homemade(), "xc.c", {"name": "vrho"}, "already means something"),
        (Homemade(), "xc.f90", {"name": "Sqrt"}, "already means something in Fortran"),
        (Homemade(), "xc.F90", {"name": "Log1p"}, "already means something in Fortran"),
        (Homemade(), "xc.c", {"name": "signbit"}, "already means something in C"),
        (Homemade(), "xc.c", {"name": "EOF"}, "already means something in C"),
        (Homemade(), "xc.c", {"order": 3}, "order must be 1 or 2"),
        (Homemade(), "xc.c", {"threshold": -1.0}, "threshold must be"),
    ],
)
def test_a_refusal_says_why_and_keeps_the_earlier_file(model, file, options, message, tmp_path):
    (tmp_path / file).write_text("mine")
    with pytest.raises(ValueError, match=message):
        ueg.export(model, tmp_path / file, **options)
    assert (tmp_path / file).read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("standard", ["-std=c99", "-std=gnu17"])
def test_every_word_of_cs_headers_is_refused_or_compiles(standard, tmp_path):
    def gcc(text, *options):
        return subprocess.run(["gcc", standard, *options, "-xc", "-"], input=text, capture_output=True, text=True)

    def is_allowed(name):
        with contextlib.suppress(ValueError):
            check_entry_name(name, in_fortran=False)
            return True

    if not shutil.which("gcc"):
        pytest.skip("gcc is not installed")
    headers = "#include <math.h>\n#include <stddef.h>\n#include <stdio.h>\n"
    words = set(re.findall(r"\b[A-Za-z]\w*", gcc(headers, "-E", "-dD", "-P").stdout))
    assert "EOF" in words
    routines = "".join(f"void {name}(size_t n, double *zk) {{}}\n" for name in sorted(filter(is_allowed, words)))
    assert gcc(headers + routines, "-fsyntax-only").stderr == ""


@pytest.mark.slow
def test_pyscf_without_jax_gives_the_energy_of_attach(tmp_path):
    model = ueg.functional("r2scan_w4")
    ueg.export(model, tmp_path / "xc.c")
    energies = python("tests/export/through_ctypes.py", build(tmp_path / "xc.c", "-shared", "-fPIC")).split()
    close(list(map(float, energies)), [attach(mf, model).kernel() for mf in calculations()], atol=1e-9)
