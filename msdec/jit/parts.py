"""Compiling the parts of kernels no further than LLVM's intermediate code.

Numba optimises every function and makes machine code of it, and does both again in each caller that it is merged into.
A part never runs by itself, so that work is wasted. The kernel is as fast without it, and compiles much sooner.
"""

from typing import Any

from numba.core import codegen, compiler


class _Unloaded:
    """Stands for the code generator, which would otherwise look for the part among the loaded code."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, *_: Any) -> None:
        pass


class _PartLibrary(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _Unloaded(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class PartCompiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), "part")
