"""Call a kernel from code that PyTensor compiles, without compiling the kernel into it.

Numba copies a callee into each of its callers and optimises it again there, which takes over half
a second a copy for our kernels. A call by name leaves one copy, and the caller can still be cached.
"""

from __future__ import annotations

import zlib
from typing import Any, NamedTuple

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


class NamedKernel(NamedTuple):
    """One compiled version of a kernel."""

    kernel: Any
    signature: tuple[types.Type, ...]

    def publish(self) -> str:
        """Compile or load it, and return the name under which this process's code now finds it.

        That must be done before a caller is loaded from a cache. The name changes with its types.
        """
        self.kernel.compile(self.signature)
        compiled = self.kernel.overloads[self.signature]
        name = f"countshrink_{self.kernel.__name__}_{zlib.crc32(str(compiled.signature).encode())}"
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(name, address)
        return name

    def caller(self) -> Any:
        """A function for compiled code, which takes the kernel's arguments as one tuple."""

        def emit(context: Any, builder: Any, typed: Any, packed: Any) -> Any:
            convention = context.call_conv
            kinds = typed.return_type, self.signature
            declared = convention.get_function_type(*kinds)
            function = cgutils.get_or_insert_function(builder.module, declared, self.publish())
            arguments = cgutils.unpack_tuple(builder, packed[0], len(self.signature))
            status, value = convention.call_function(builder, function, *kinds, arguments)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        @intrinsic
        def call(typing_context: Any, arguments: Any) -> Any:
            self.publish()
            returned = self.kernel.overloads[self.signature].signature.return_type
            return returned(types.Tuple(self.signature)), emit

        return call
