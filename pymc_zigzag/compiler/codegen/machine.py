"""Machine code from LLVM's, for the processor that Numba compiles for. It is cached on disk."""

import llvmlite.binding as llvm

from pymc_zigzag.compat.linking import machine_key, processor
from pymc_zigzag.native import cache
from pymc_zigzag.native.compiling import compiling


class MachineCode:
    """The function `name` of a module. Its code is freed along with this object."""

    def __init__(self, module: str, name: str) -> None:
        triple, cpu, features = processor()
        key = machine_key() + module
        with compiling():
            machine = llvm.Target.from_triple(triple).create_target_machine(
                cpu, features, opt=2, codemodel="jitdefault", jit=True
            )
            if (code := cache.load(key)) is None:
                cache.store(key, code := machine.emit_object(_optimised(module, machine)))
            empty = llvm.parse_assembly("")
            empty.triple = triple
            self._engine = llvm.create_mcjit_compiler(empty, machine)
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(name)


def _optimised(text: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module
