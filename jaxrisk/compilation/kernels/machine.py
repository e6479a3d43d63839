"""LLVM's back end, through llvmlite: from assembly to object code, and from that to a function in this process."""

import ctypes
import functools
import platform
import sys
from types import ModuleType
from typing import NamedTuple

from jaxrisk.compilation.kernels.elementary import FROM_C_LIBRARY
from jaxrisk.compilation.kernels.instructions import C_PREFIX

LANES_IN_RECURRENCE = 8  # its state takes many registers, and with more lanes would not fit


class Processor(NamedTuple):
    """A processor, as LLVM names it."""

    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """The lanes of two registers of float64, so that one is worked on while the other waits for a result."""
        return 16 if "+avx512f" in self.features else 8


@functools.cache
def llvm() -> ModuleType:
    """Raises `ImportError` or `OSError` if llvmlite is missing or broken."""
    from llvmlite import binding

    if binding.llvm_version_info[0] < 20:  # later versions do it themselves, and refuse the call
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def this_processor() -> Processor:
    return Processor(
        triple=llvm().get_process_triple(),
        name=llvm().get_host_cpu_name(),
        features=llvm().get_host_cpu_features().flatten(),
    )


def is_tried() -> bool:
    """Whether kernels have been run and tested on this kind of machine."""
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return False
    return {"+avx2", "+fma"} <= set(this_processor().features.split(","))


def _target_machine(processor: Processor, optimisation: int) -> object:
    target = llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(processor.name, processor.features, optimisation, jit=True)


def object_code(assembly: str, processor: Processor, optimisation: int = 1) -> bytes:
    """The graph has been optimised already, so LLVM only selects instructions and allocates registers."""
    with llvm().create_context() as context, llvm().parse_assembly(assembly, context) as module:
        module.verify()
        with _target_machine(processor, optimisation) as machine:  # type: ignore[attr-defined]
            return machine.emit_object(module)


@functools.cache
def _link_c_library() -> None:
    library = ctypes.CDLL("libm.so.6")
    for name in FROM_C_LIBRARY:
        llvm().add_symbol(C_PREFIX + name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


class Linked:
    """Object code in executable memory, which it holds as long as this object lives."""

    def __init__(self, code: bytes, function: str) -> None:
        _link_c_library()
        self._engine = llvm().create_mcjit_compiler(llvm().parse_assembly(""), _target_machine(this_processor(), 0))
        self._engine.add_object_file(llvm().ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(function)
