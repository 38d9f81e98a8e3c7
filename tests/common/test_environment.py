"""Read-only folders, limits on memory, threads, and what is left of the process's own settings."""

import os
import subprocess
import sys
import threading
import tracemalloc
import warnings
from types import SimpleNamespace

import numba
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import countshrink as cs
from countshrink.common import caches, memory
from countshrink.common.threads import workers
from countshrink.custom_samplers.quadrature import conditional

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="sets up Linux's folders and limits"
)

KERNELS = """\
from countshrink.custom_samplers.numerics.compiling import kernel

@kernel
def double(x): return 2 * x
@kernel
def triple(x): return 3 * x
print(double(2), triple(2))
"""


def python(*arguments, **environment):
    unset = ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    environment = {k: v for k, v in os.environ.items() if k not in unset} | environment
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def read_only(tmp_path):
    """A script and a home where no cache can be made. A file in the way stops even root."""
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "__pycache__").touch()
    return {"HOME": str(tmp_path / "__pycache__"), "TMPDIR": str(tmp_path)}


def test_kernels_are_cached_in_a_spare_folder(tmp_path, read_only):
    first, second = (python(tmp_path / "kernels.py", **read_only) for _ in range(2))
    assert first.stdout == second.stdout == "4 6\n"
    assert first.stderr.count(f"is kept in {tmp_path}") == 1
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr


def test_a_further_version_of_a_cached_kernel_is_announced(tmp_path):
    (script := tmp_path / "kernels.py").write_text(KERNELS + "import sys; eval(sys.argv[1])")
    said = [python(script, call).stderr for call in ("double(1)", "double(1)", "double(1.5)")]
    assert [text.count("Compiling") for text in said] == [1, 0, 1]


def test_a_users_own_function_is_not_announced():
    script = "import numba, countshrink.custom_samplers.numerics.compiling; numba.njit(lambda: 1)()"
    assert "Compiling" not in python("-c", script).stderr


MEANWHILE = """\
from numba.core import event
from countshrink.custom_samplers.numerics import compiling
from countshrink.custom_samplers.quadrature.likelihood_kernels import add_in_logs
import numpy as np

compiling.available_cores = lambda: 2
with compiling.compiling_meanwhile(add_in_logs, *np.zeros((2, 1))) as started:
    pass
with event.install_recorder("numba:compile") as compilations:
    add_in_logs(*np.zeros((2, 1)))
print(started, len(compilations.buffer))
"""


def test_another_process_compiles_a_kernel_that_is_not_yet_cached(tmp_path):
    runs = [python("-c", MEANWHILE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [run.stdout for run in runs] == ["True 0\n", "False 0\n"]


def test_the_kernel_that_is_compiled_meanwhile_is_the_one_that_a_table_calls(monkeypatch):
    fit = cs.Model.from_arrays(np.arange(30) % 7).fit(random_seed=1)
    fit.table()
    monkeypatch.setattr(conditional, "compiling_meanwhile", lambda *given: given)
    kernel, *arguments = conditional.compiling_summaries(fit.result.data)
    assert tuple(map(numba.typeof, arguments)) in kernel.signatures


def test_a_spare_folder_that_others_can_write_is_not_used(tmp_path, read_only):
    (folder := tmp_path / f"countshrink-cache-{os.getuid()}").mkdir()
    folder.chmod(0o777)
    done = python(tmp_path / "kernels.py", **read_only)
    assert done.stdout == "4 6\n" and done.stderr.count("every run compiles again") == 1
    assert "Later runs skip" not in done.stderr and not list(folder.iterdir())


def test_the_command_moves_the_libraries_caches(tmp_path, read_only, monkeypatch):
    chosen = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTENSOR_FLAGS": "floatX=float64"}
    monkeypatch.setattr(os, "environ", read_only | chosen)
    caches.redirect_libraries()
    assert (
        os.environ["PYTENSOR_FLAGS"] == f"floatX=float64,base_compiledir={tmp_path}/cache/pytensor"
    )
    assert os.environ["MPLCONFIGDIR"] == f"{tmp_path}/cache/matplotlib"


@pytest.mark.parametrize(
    ("covariates", "tune", "what"), [(200, None, "Finding the modes"), (0, 100_000, "Adapting")]
)
def test_adaptation_is_guarded(monkeypatch, covariates, tune, what):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=50e6))
    X = np.random.default_rng(0).normal(size=(300, covariates)) if covariates else None
    with pytest.raises(cs.InputError, match=f"{what}.* 50 MB is free"):
        cs.Model.from_arrays(np.arange(300) % 7, X=X).fit("collapsed", draws=10, tune=tune)


@pytest.mark.parametrize("method", ["check", "loo", "ranks", "predictive"])
def test_the_checks_take_no_more_than_they_ask_for(monkeypatch, method):
    fit = cs.Model.from_arrays(np.arange(1000) % 7).fit(draws=250, random_seed=1)
    getattr(fit, method)()  # This imports and compiles.
    asked = []
    monkeypatch.setattr(memory, "require", lambda numbers, *_: asked.append(8 * numbers))
    fresh = cs.Model.from_arrays(np.arange(1000) % 7).fit(draws=250, random_seed=1)
    fresh.table()
    asked.clear()
    tracemalloc.start()
    getattr(fresh, method)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.8 * peak <= max(asked)


def test_overlapping_fits_give_blas_its_threads_back():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    entered, leave = threading.Event(), threading.Event()

    def second_fit():
        with workers(1):
            entered.set()
            leave.wait(60)

    with threadpool_limits(2, user_api="blas"):
        other = threading.Thread(target=second_fit)
        with workers(1):
            other.start()
            entered.wait(60)
            while_both_run = threads()
        leave.set()
        other.join()
        assert 1 in while_both_run and threads() == {2}


def test_importing_the_distributions_adds_no_filter_of_warnings():
    code = """
import warnings, pymc, scipy.special, pytensor.link.numba.dispatch, countshrink as cs
before = list(warnings.filters)
cs.LogEH, cs.LogGH, cs.ShrinkageRate
print([one for one in warnings.filters if one not in before])
"""
    assert python("-c", code).stdout == "[]\n"


def test_only_our_own_draws_run_in_numpy_unremarked():
    import pymc as pm

    other = pm.CustomDist.dist(1.0, random=lambda mu, rng, size: rng.normal(mu, size=size))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draws = pm.draw([cs.LogEH.dist(2.0), other], random_seed=1, mode="NUMBA")
    remarks = [str(one.message) for one in caught if "object mode" in str(one.message)]
    assert np.isfinite(draws).all() and len(remarks) == 1 and "CustomDist" in remarks[0]
