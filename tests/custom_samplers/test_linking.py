"""A kernel that compiled code calls by name."""

import os
import subprocess
import sys

SCRIPT = """\
import numba, numpy as np
from countshrink.custom_samplers.numerics.compiling import kernel
from countshrink.custom_samplers.numerics.linking import NamedKernel

@kernel
def scaled(x, factor):
    if factor < 0:
        raise ValueError("negative")
    return x * factor * {constant}

named = NamedKernel(scaled, (numba.float64[::1], numba.float64))
named.publish()
call = named.caller()
"""
CALLER = """\
import numba, numpy as np
from callee import call

@numba.njit(cache=True)
def caller(x, factor):
    return call((x, factor))

print(caller(np.ones(2), 2.0), len(caller.stats.cache_hits))
try:
    caller(np.ones(2), -1.0)
except ValueError as error:
    print(error)
"""


def test_a_cached_caller_holds_no_copy_of_the_kernel_and_passes_its_errors_on(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    printed = []
    for constant in (3, 50):
        (tmp_path / "callee.py").write_text(SCRIPT.format(constant=constant))
        command = [sys.executable, tmp_path / "caller.py"]
        printed.append(subprocess.check_output(command, env=environment, text=True))
    assert printed == ["[6. 6.] 0\nnegative\n", "[100. 100.] 1\nnegative\n"]
