"""Have Numba optimise a helper only within the kernels that call it.

Numba optimises every function and makes machine code of it, and then does both again for the copy
that it links into each caller. Nothing runs a helper's own machine code, so that work is skipped.
"""

from __future__ import annotations

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinking(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            is_own = not (function.is_declaration or function.linkage)
            if is_own and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")  # A loop inlined first may not be vectorised.
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()  # What callers link in.
        super()._optimize_final_module()  # LLVM drops such functions where nothing calls them.


class Deferred(Compiler):
    """A ``pipeline_class`` for functions that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        """As Numba's, into a library that keeps its code for callers."""
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
