"""A helper, which is optimised only within its callers."""

import numba
import numpy as np

from countshrink.custom_samplers.numerics.compiling import helper, vectorised


def test_a_helper_runs_in_each_caller_and_has_no_machine_code_of_its_own():
    @vectorised
    def second_power(x):
        return x * x

    @helper
    def sum_of_squares(values):
        total = 0.0
        for value in values:
            total += second_power(value)
        return total

    once = numba.njit(lambda values: sum_of_squares(values))
    twice = numba.njit(lambda values: 2 * sum_of_squares(values))
    assert (once(np.arange(4.0)), twice(np.arange(4.0))) == (14, 28)
    for function in (second_power, sum_of_squares):
        (compiled,) = function.overloads.values()
        assert not list(compiled.library.get_defined_functions())
    (caller,) = once.overloads.values()
    names = " ".join(function.name for function in caller.library.get_defined_functions())
    assert "sum_of_squares" in names and "second_power" not in names
