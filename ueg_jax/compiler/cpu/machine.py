"""This processor, and LLVM's compiler and linker for it."""

import itertools
import os
import re
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from ueg_jax._once import once
from ueg_jax.compiler import cache
from ueg_jax.compiler.steps import Unsupported

_ONLY_AVX2 = re.compile(r"xla_cpu_max_isa=AVX2\b", re.IGNORECASE)


class Machine:
    def __init__(self) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features()
        except RuntimeError:  # not every system lists them; the processor's name implies the main ones
            features = llvm.FeatureMap()
        self.processor = llvm.get_host_cpu_name()
        if features.get("avx512f") and _ONLY_AVX2.search(os.environ.get("XLA_FLAGS", "")):
            features.update({name: False for name in features if name.startswith(("avx512", "avx10", "evex"))})
        if features.get("avx512f"):
            self.vector_bytes, self.registers = 64, 32
        elif features.get("avx"):
            self.vector_bytes, self.registers = 32, 16
        else:
            self.vector_bytes, self.registers = 16, 16 if features.get("sse2") else 32
        triple = llvm.get_process_triple()
        options = dict(cpu=self.processor, features=features.flatten(), opt=2, reloc="pic", codemodel="small")
        self._target = llvm.Target.from_triple(triple).create_target_machine(**options, jit=True)
        self._identity = f"{llvmlite.__version__} {llvm.llvm_version_info} {triple} {options}"
        # JITLink maps a module's code and constants as one piece. Mapped apart, a large array can come between them,
        # and the small code model reaches only 2 GiB.
        self._linker = llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True)
        self._serial_numbers = itertools.count()
        self._libraries: list[Any] = []  # their code lives as long as they do

    def lanes(self, dtype: Any) -> int:
        """How many numbers of this dtype fit in a vector register."""
        return self.vector_bytes // dtype.itemsize

    def _compiled(self, assembly: str) -> bytes:
        """A module's machine code, from an earlier run if there was one."""
        key = f"{self._identity}\n{assembly}"
        if (code := cache.load(key)) is None:
            module = llvm.parse_assembly(assembly)
            module.triple, module.data_layout = self._target.triple, str(self._target.target_data)
            module.verify()
            cache.store(key, code := self._target.emit_object(module))
        return code

    def load(self, assembly: str, entry: str, **imports: int) -> int:
        """Compile a module, link it to these addresses and to the C library, and return the address of `entry`.

        Raises `Unsupported` if this process lacks a function that the module calls.
        """
        library = llvm.JITLibraryBuilder().add_object_img(self._compiled(assembly)).add_current_process()
        for name, address in imports.items():
            library.import_symbol(name, address)
        try:
            linked = library.export_symbol(entry).link(self._linker, f"{entry}_{next(self._serial_numbers)}")
        except RuntimeError as error:
            raise Unsupported(f"a symbol that cannot be linked: {error}") from None
        self._libraries.append(linked)
        return linked[entry]


this_machine = once(Machine)
