import ast
import graphlib
import zipfile

from tests.support import ROOT, python

LAYERS = [
    "_version _collector _compat _compiling _devices _names _files _memory _once _moved _warnings"
    " numerics trees tables",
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
    "scf",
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
assert not {"flax", "llvmlite", "matplotlib", "pyscf", "torch", "ueg_jax.compiler.unstable"} & sys.modules.keys()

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


def imports_of(file):
    """Each module that a file imports, wherever in it, with the name that is taken from that module, if any."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((name.name, None) for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from ((node.module, name.name) for name in node.names)


def import_graph():
    """The modules of the package that each of them imports. `import ueg_jax` counts as an import of everything."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "ueg_jax").rglob("*.py")
    }
    graph = {}
    for importer, file in files.items():
        imported = {f"{module}.{name}" if f"{module}.{name}" in files else module for module, name in imports_of(file)}
        graph[importer] = {module for module in imported if module.split(".")[0] == "ueg_jax"}
        assert graph[importer] <= files.keys(), f"{importer} imports a module by its former path"
    return graph


def test_each_layer_imports_only_from_those_below():
    ranks = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}

    def rank(module):
        return ranks[f"{module}.__init__".split(".")[1]]

    assert [(x, y) for x, imported in import_graph().items() for y in imported if rank(y) > rank(x)] == []


def test_no_modules_import_each_other():
    graph = import_graph()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_wheel_holds_the_whole_package(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    suffixes = (".py", ".csv", ".xyz", ".json", ".typed", ".c")
    files = (file for file in (ROOT / "ueg_jax").rglob("*") if file.suffix in suffixes)
    assert packed == {file.relative_to(ROOT).as_posix() for file in files}
