import ast
import graphlib
import zipfile

from tests.support import ROOT, python

LAYERS = [
    "_version _collector _compat _devices _names _files _memory _once _moved numerics trees tables",
    "compiler",
    "gas ingredients",
    "model",
    "catalogue tabulation",
    "limits",
    "holes",
    "functionals",
    "semilocal",
    "evaluation response",
    "observables",
    "metals conditions warm",
    "data",
    "molecules",
    "storage",
    "fitting",
    "interop",
    "kohn_sham",
    "training",
    "reports",
    "cli",
    "__init__ __main__",
]

AS_A_NEW_USER = """
import gc, sys, warnings
import jax, numpy as np
from jax._src import xla_bridge
import ueg_jax as ueg

assert not jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized()
assert gc.isenabled() and any(x is vars(ueg) for x in gc.get_objects())  # which leaves out what is frozen
assert not {"flax", "llvmlite", "matplotlib", "pyscf", "ueg_jax.compiler.unstable"} & sys.modules.keys()

wigner = ueg.functional("wigner")
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert wigner(1.0).dtype == np.float32 and not caught
    wigner(np.float64(1)), wigner(np.float64(2))
print(*(warning.message for warning in caught), sep="\\n")

sys.modules["pyscf"] = None
try:
    import ueg_jax.interop.pyscf
except ImportError as error:
    print(error)
"""


def test_importing_changes_nothing_and_what_is_missing_is_named():
    precision, extra = python("-c", AS_A_NEW_USER, JAX_ENABLE_X64="0").splitlines()
    assert "jax_enable_x64" in precision
    assert "ueg-jax[pyscf]" in extra


def test_each_layer_imports_only_from_those_below():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    for file in (ROOT / "ueg_jax").rglob("*.py"):
        own = rank[file.relative_to(ROOT / "ueg_jax").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ueg_jax"):
                for name in node.names:
                    assert rank[f"{node.module}.{name.name}".split(".")[1]] <= own, f"{file}: {node.module}"


def imports_of(file):
    """The modules of the package that a file imports, wherever in it."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.module, f"{node.module}.{name.name}") for name in node.names)


def test_no_modules_import_each_other():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "ueg_jax").rglob("*.py")
    }
    graph = {
        module: {x if isinstance(x, str) else x[x[1] in files] for x in imports_of(file)} & files.keys()
        for module, file in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def test_the_wheel_holds_the_whole_package(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    suffixes = (".py", ".csv", ".xyz", ".json", ".typed")
    files = (file for file in (ROOT / "ueg_jax").rglob("*") if file.suffix in suffixes)
    assert packed == {file.relative_to(ROOT).as_posix() for file in files}
