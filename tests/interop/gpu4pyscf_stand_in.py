"""PySCF's classes with those habits of gpu4pyscf 1.9 that matter to the adapter, and NumPy in the place of CuPy."""

import inspect
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from pyscf import dft
from pyscf.dft import libxc
from pyscf.grad import rks as rks_gradients
from pyscf.hessian import rks as rks_hessians


def modules():
    """New ones by name, for `sys.modules`."""
    names = [
        "dft",
        "dft.numint",
        "dft.numint2c",
        "dft.libxc",
        "dft.rks",
        "dft.uks",
        "scf",
        "scf.hf",
        "grad",
        "grad.rhf",
        "hessian",
        "hessian.rhf",
    ]
    made = {name: types.ModuleType(f"gpu4pyscf.{name}") for name in names}

    def export(module):
        def add(value):
            value.__module__ = made[module].__name__
            setattr(made[module], value.__name__, value)
            return value

        return add

    vars(made["dft.libxc"]).update(__version__="", __reference__="")
    for name in ("is_nlc", "is_hybrid_xc", "test_deriv_order"):  # as bound before any model was attached
        setattr(made["dft.libxc"], name, inspect.unwrap(getattr(libxc, name)))

    @export("dft.numint")
    def eval_xc_eff(ni, xc_code, rho, deriv=1, omega=None, xctype=None, verbose=None, spin=None, work=None):
        """It reads the bare text, and so never reaches a model."""
        return dft.numint.NumInt().eval_xc_eff(xc_code.upper(), rho, deriv, omega, xctype, spin=spin)

    @export("dft.numint")
    class NumInt(dft.numint.NumInt):
        libxc = made["dft.libxc"]

        def hybrid_coeff(self, xc_code, spin=0):
            return libxc.hybrid_coeff(xc_code, spin)

        def nlc_coeff(self, xc_code):
            return libxc.nlc_coeff(xc_code)

        def rsh_coeff(self, xc_code):
            return libxc.rsh_coeff(xc_code)

        def _xc_type(self, xc_code):
            return libxc.xc_type(xc_code)

        def eval_xc_eff(self, xc_code, rho, deriv=1, omega=None, xctype=None, verbose=None, spin=None):
            """The module's function, from another thread."""
            given = self, xc_code, np.ascontiguousarray(rho)
            with ThreadPoolExecutor(1) as thread:
                options = {"deriv": deriv, "omega": omega, "xctype": xctype, "spin": spin, "work": None}
                return thread.submit(made["dft.numint"].eval_xc_eff, *given, **options).result()

    export("dft.numint2c")(type("NumInt2C", (NumInt,), {"eval_xc_eff": eval_xc_eff}))

    def no_dispersion(self, disp=None, with_3body=None):
        return 0.0

    scf = export("scf.hf")(type("SCF", (), {"do_disp": lambda mf, disp=None: False, "get_dispersion": no_dispersion}))
    gradients = export("grad.rhf")(type("GradientsBase", (), {"get_dispersion": no_dispersion}))
    hessians = export("hessian.rhf")(type("HessianBase", (), {"get_dispersion": no_dispersion}))

    class KohnSham(scf):
        @classmethod
        def from_cpu(cls, mf):
            """A conversion that neither asks nor assigns the functional."""
            converted = mf.view(cls)
            converted._numint = NumInt()
            return converted

        def nuc_grad_method(self):
            return type("Gradients", (gradients, rks_gradients.Gradients), {})(self)

        def Hessian(self):
            return type("Hessian", (hessians, rks_hessians.Hessian), {})(self)

    export("dft.rks")(type("RKS", (KohnSham, dft.rks.RKS), {}))
    export("dft.uks")(type("UKS", (KohnSham, dft.uks.UKS), {}))
    return {"cupy": np, "gpu4pyscf": types.ModuleType("gpu4pyscf")} | {x.__name__: x for x in made.values()}
