"""The plug-in for Libxc, on the copy of Libxc that PySCF ships. tests/programs has other versions and real programs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pyscf
import pytest

import ueg_jax as ueg
from tests.export.plugins import CALLER, call, check_catalogue, check_values, plugin, preloaded
from tests.support import close
from ueg_jax.cli import main
from ueg_jax.interop.plugin.launch import Receipt
from ueg_jax.interop.plugin.source import Plugin

LIBXC = next(Path(pyscf.__file__).parent.rglob("libxc.so*"), None)
needs_compiler = pytest.mark.skipif(not (shutil.which("gcc") and LIBXC), reason="it needs gcc and a shared Libxc")
builds = lambda test: pytest.mark.slow(needs_compiler(test))  # noqa: E731


class InOneFormula(ueg.Semilocal):
    kind = "both"
    needs = frozenset({"sigma"})

    def formula(self, rs, spin, reduced=None):
        return -(1 + spin.zeta**2 / 4 + (0 if reduced is None else jnp.tanh(reduced.up.p + reduced.down.p))) / rs


@builds
@pytest.mark.parametrize("name", ["dpi", "pbe", "pbe_w4", "r2scan", "b88", "b88+pw92", "pbe0", "hf"])
def test_libxc_gives_the_models_values(name, tmp_path):
    check_values(plugin(name), LIBXC, ueg.functional(name), tmp_path)


@builds
def test_the_catalogue_gains_three_entries_and_the_rest_is_left_alone():
    check_catalogue(LIBXC)


@builds
def test_the_parts_are_libxcs_exchange_and_correlation():
    run = call(plugin("pbe"), LIBXC, "print(*(once(init(i, 2)) for i in (998, 997, 101, 130)))")
    values = [float(x) for x in run.stdout.split()]
    close(values[:2], values[2:], rtol=1e-12)
    assert "without the other part" not in run.stderr
    assert "the exchange part was evaluated without the other" in call(plugin("pbe"), LIBXC, "once(init(998))").stderr


@builds
def test_a_programs_threshold_is_obeyed():
    statements = """
xc.xc_func_set_dens_threshold(f := init(999), ctypes.c_double(0.2))
given = {"rho": np.resize([0.1, 0.3, 0.4, 0.1, 0.1, 0.5, 0.3], 70), "sigma": np.full(70, 0.1)}
screened, whole = (compute(x, "gga", given, 1)["zk"][:70] for x in (f, init(999)))
print((whole < 0).all(), (screened == np.where(given["rho"] < 0.2, 0, whole)).all())"""
    assert call(plugin("pbe"), LIBXC, statements).stdout.split() == ["True", "True"]


@builds
def test_exact_exchange_and_vv10_are_announced_as_libxc_announces_its_own():
    statements = """
for number in (999, xc.xc_functional_get_number(b"hyb_gga_xc_wb97x_v")):
    f, x = init(number), [ctypes.c_double() for _ in range(5)]
    xc.xc_hyb_cam_coef(f, *map(ctypes.byref, x[:3])), xc.xc_nlc_coef(f, *map(ctypes.byref, x[3:]))
    print([round(y.value, 12) for y in x], end=" ")
    print(xc.xc_func_info_get_family(info(f)), xc.xc_func_info_get_flags(info(f)) & 0x500)
    once(f)"""
    run = call(plugin("wb97x-v"), LIBXC, statements)
    ours, libxcs = run.stdout.splitlines()
    assert ours == libxcs
    assert "has to add 1.0 of exact exchange; and -0.833 of short-range" in run.stderr and "VV10" in run.stderr


@builds
@pytest.mark.parametrize(
    ("name", "statements", "message"),
    [
        ("pbe", "init(997); once(init(999))", "cannot be combined with the correlation 997"),
        ("pbe", "once(init(999), order=3)", "derivatives of order 3"),
        ("blyp", "once(init(998, 2), order=2)", "give no polarized second derivatives"),
    ],
)
def test_a_request_that_would_go_wrong_stops_the_program(name, statements, message):
    run = call(plugin(name), LIBXC, f"{statements}; print('went on')")
    assert (run.returncode, run.stdout) == (1, "") and message in run.stderr


@builds
def test_the_requests_next_to_those_are_served():
    statements = "xc.xc_func_end(init(997)); print(once(init(999, 2), order=2), once(init(998), order=2))"
    run = call(plugin("blyp"), LIBXC, statements)
    assert run.returncode == 0 and all(float(x) < 0 for x in run.stdout.split())


@builds
def test_a_caller_that_bypasses_the_plugin_never_gets_another_functional():
    statements = """
f = ctypes.c_void_p(real.xc_func_alloc())
print(real.xc_func_init(f, 999, 1) != 0 or once(f) == once(init(999)))"""
    assert call(plugin("pbe"), LIBXC, statements).stdout.split() == ["True"]


@builds
@pytest.mark.parametrize("major", [4, 8])
def test_an_unknown_libxc_is_refused_only_for_our_ids(major, tmp_path):
    (tmp_path / "xc.c").write_text(
        f"void xc_version(int *a, int *b, int *c) {{ *a = {major}; *b = *c = 0; }}\n"
        "int xc_func_init(void *p, int id, int spins) { return id; }\n"
        "int xc_number_of_functionals(void) { return 5; }\n"
    )
    subprocess.run(["gcc", "-shared", "-fPIC", "xc.c", "-o", "libxc.so"], cwd=tmp_path, check=True)
    code = (
        "import ctypes; ctypes.CDLL('./libxc.so'); xc = ctypes.CDLL(None); "
        "print(xc.xc_func_init(None, 101, 1), xc.xc_number_of_functionals(), flush=True); xc.xc_func_init(None, 999, 1)"
    )
    run = preloaded(plugin("pbe"), sys.executable, "-c", code, cwd=tmp_path)
    assert (run.returncode, run.stdout) == (1, "101 5\n")
    assert f"has Libxc {major}.0.0, and this plug-in serves only versions 5 to 7" in run.stderr


@builds
def test_the_source_builds_without_a_warning_and_a_name_stays_text(tmp_path):
    label = 'é "%s%n" */ \\ ??/ \n#error'
    model = InOneFormula().named(label, note="*/ #error")
    ueg.export(model, tmp_path / "plugin.c", plugin=True)
    command = "gcc -std=c99 -pedantic -Wall -Wextra -O2 -shared -fPIC plugin.c -o plugin.so -ldl -lm"
    built = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")
    statements = (
        "print(xc.xc_func_info_get_name(info(f := init(999))).decode(), once(f), once(init(998)), once(init(997)))"
    )
    run = call(tmp_path / "plugin.so", LIBXC, f"{statements}; once(f, order=2)")
    assert run.stdout.startswith('é "%s%n" */ \\ ??/ ') and 'é "%s%n"' in run.stderr
    energy = float(ueg.evaluate(model, 0.1, sigma=0.1).zk)
    close([float(x) for x in run.stdout.split()[-3:]], [energy, energy, 0], rtol=1e-13)
    assert run.returncode == 0


@builds
@pytest.mark.parametrize(
    ("statements", "status", "said"),
    [
        ("once(init(999), 'lda')", 0, "was evaluated at 1 points, in 1 process with Libxc 7"),
        ("once(init(999), 'lda'); sys.exit(7)", 7, "was evaluated at 1 points"),
        ("import os; once(init(999), 'lda'); os.kill(os.getpid(), 9)", 137, "did not exit normally"),
        ("once(init(1), 'lda')", 1, "The input does not name LDA_XC_UEG_"),
        ("import os; init(999); os.kill(os.getpid(), 9)", 137, "own message first\nthe program uses a shared Libxc"),
        ("xc.xc_func_end(init(998)); once(init(997), 'lda')", 0, "correlation part was evaluated without the other"),
        ("pass", 1, "If its Libxc is static, link it again"),
        ("once(init(999), 'lda', 3)", 1, "the plug-in stopped the program"),
        ("assert sys.argv[3:] == ['--traceback', '--help', '--', '-x y']; once(init(999), 'lda')", 0, "Slater"),
    ],
)
def test_run_gives_a_receipt_and_a_status(statements, status, said, capfd, monkeypatch, tmp_path_factory):
    monkeypatch.setenv("UEG_JAX_CACHE", str(tmp_path_factory.getbasetemp() / "plugin_cache"))
    program = [sys.executable, str(CALLER), str(LIBXC), statements, "--traceback", "--help", "--", "-x y"]
    assert main(["run", "pw92", "--", *program]) == status
    out, err = capfd.readouterr()
    assert out == "" and said in err and "ixc -998997" in err


@pytest.mark.parametrize(
    ("line", "environment", "message"),
    [
        ("run pbe", {}, "name the program after --"),
        ("run pbe -- no_such_program", {}, "'no_such_program' was not found"),
        ("run pbe -- /bin/true", {"PATH": "/nowhere", "CC": ""}, "no C compiler was found. Install gcc or clang"),
        ("export pbe --out x.so", {"CC": "no_such_cc -O3"}, "CC names the C compiler 'no_such_cc'"),
        ("export pbe --out x.so", {"CC": "gcc '"}, "CC is not a command"),
        ("export slater --out x.so", {"CC": "false"}, "false could not build the plug-in"),
        ("export pbe --out x.f90 --plugin", {}, "written as .so, or as its source .c"),
        ("export pbe --out x.so --name a.b", {}, "letters, digits or underscores"),
        ("export pbe+0.5*vv10_nl --out x.so", {}, "with a weight of 1"),
        ("export pbe --out x.dll", {}, ".so for a plug-in"),
    ],
)
def test_what_cannot_work_gets_a_message(line, environment, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for key, value in environment.items():
        monkeypatch.setenv(key, value)
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@builds
def test_an_open_file_reaches_the_program(capfd):
    reading, writing = os.pipe()
    os.set_inheritable(reading, True)
    os.write(writing, b"an input")
    os.close(writing)
    main(["run", "slater", "--", "cat", f"/dev/fd/{reading}"])
    os.close(reading)
    assert capfd.readouterr().out == "an input"


@pytest.mark.parametrize("name", ["pbe0", "vv10"])
def test_no_input_is_offered_for_a_program_that_would_drop_a_term(name):
    lines = Plugin.of(ueg.functional(name)).input_lines()
    assert [line.split()[0] for line in lines] == ["CP2K", "Psi4", "Others"]


def test_dispersion_is_reported_with_its_numbers_before_and_after_a_run(tmp_path):
    model = ueg.functional("slater") + 0.5 * ueg.semilocal.D3BJ(s8=0.8, a1=0.4, a2=4.5)
    numbers = "s8 = 0.4, a1 = 0.4, a2 = 4.5, s6 = 0.5"
    with pytest.warns(UserWarning, match=numbers):
        ueg.export(model, tmp_path / "plugin.c", plugin=True)
    lines = Receipt.read("began 7.0.0\nbegan 7.0.0\nended 1000 0 0 0\nended 0 500 500 3\n").lines(Plugin.of(model))
    assert "at 1,500 points, in 2 processes" in lines[0] and "at 3 of the points sigma" in lines[1]
    assert numbers in lines[2]
