"""Compiling kernels with less of Numba's work, which makes them no slower and a first decode much sooner.

Numba optimises every function and makes machine code of it, and does both again in each caller that it is merged into.
A part never runs by itself, so it goes no further than LLVM's intermediate code. Numba also compiles a function again
for each constant that it is called with, though LLVM folds those constants anyway.
"""

from typing import Any

from numba.core import codegen, compiler, registry
from numba.core.types.containers import Tuple
from numba.core.types.misc import unliteral

# Numba's passes for closures, `with` and whole-array expressions, which no kernel has; and one that LLVM repeats.
_IDLE_PASSES = ("inline_closure_likes", "with_lifting", "nopython_rewrites", "dead_branch_prune")


class _Unloaded:
    """Stands for the code generator, which would otherwise look for the part among the loaded code."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, *_: Any) -> None:
        pass


class _KernelLibrary(codegen.JITCodeLibrary):
    """Is optimised once, as a whole, and not first a function at a time."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _PartLibrary(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _Unloaded(self._codegen)

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:  # one that need not be inlined is a `subroutine`, and must not be
            if function.blocks and not function.linkage and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()

    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [it for it in pipeline.passes if it[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class _PartCompiler(KernelCompiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), "part")


class Part(registry.CPUDispatcher):
    """A function that only kernels call."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_PartCompiler)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template([_without_constants(it) for it in arguments], keywords)


def _without_constants(kind: Any) -> Any:
    if type(kind) is Tuple:
        return Tuple([_without_constants(it) for it in kind])
    return unliteral(kind)
