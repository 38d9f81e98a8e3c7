"""One fit per group."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest

import countshrink as cs
from countshrink.many_fits import batches
from countshrink.posterior import global_local

OPTIONS = {"by": "sex", "exposure": "people", "id": "area", "prior": "ig", "random_seed": 1}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"area": np.repeat(np.arange(30), 2), "sex": ["m", "f"] * 30, "people": 1e4}
    )
    frame["y"] = rng.poisson(np.where(frame.sex == "m", 40, 10) * np.where(frame.area == 4, 5, 1))
    return frame


@pytest.fixture(scope="module")
def fits(frame):
    return cs.fit_groups("y ~ 1", frame, **OPTIONS)


def test_each_group_has_its_own_baseline_and_rows_keep_their_order(frame, fits):
    table = fits.table()
    assert (
        table[["area", "sex", "count"]].values.tolist()
        == frame[["area", "sex", "y"]].values.tolist()
    )
    assert fits["m"].baseline_rates[0] == pytest.approx(40e-4, rel=0.15)
    assert fits["f"].baseline_rates[0] == pytest.approx(10e-4, rel=0.2)
    assert fits.hotspots(threshold=2)[["sex", "area"]].values.tolist() == [["m", 4], ["f", 4]]


def test_a_group_does_not_depend_on_the_others(frame, fits):
    women = frame[frame.sex == "f"]
    alone = cs.fit_groups(
        "y ~ 1", women, cores=1, **OPTIONS | {"exposure": women.people.to_numpy()}
    )
    pd.testing.assert_frame_equal(alone["f"].table(), fits["f"].table())


@pytest.mark.thorough
def test_dask_gives_the_same_table(frame, fits):
    distributed = pytest.importorskip("distributed")
    cluster = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**cluster) as local, distributed.Client(local) as client:
        remote = cs.fit_groups("y ~ 1", frame, client=client, **OPTIONS)
    pd.testing.assert_frame_equal(remote.table(), fits.table())


@pytest.mark.thorough
def test_processes_give_the_same_table_even_under_a_notebooks_own_prior(frame, monkeypatch):
    class Own(cs.IG):
        name = "own"

    def table(cores):
        options = OPTIONS | {"prior": Own(), "cores": cores}
        return cs.fit_groups("y ~ 1", frame, **options).table(fdr=0.05)

    here = table(1)
    monkeypatch.setattr(batches, "_WORTH_PROCESSES", 2)
    monkeypatch.setattr(batches, "fit_silently", None)  # So no fit can run in this process.
    pd.testing.assert_frame_equal(table(2), here)


def test_faults_name_their_group(frame):
    with pytest.raises(cs.InputError, match=r"In group f: .*negative"):
        cs.fit_groups("y ~ 1", frame.assign(y=frame.y.mask(frame.index == 3, -2)), **OPTIONS)
    with pytest.raises(cs.InputError, match="no sex, the first being row 4"):
        cs.fit_groups("y ~ 1", frame.assign(sex=frame.sex.mask(frame.index == 3)), **OPTIONS)


def test_many_fits_keep_little_each(monkeypatch):
    monkeypatch.setattr(global_local, "available_cores", lambda: 1)
    frame = pd.DataFrame({"y": np.random.default_rng(0).poisson(5, 60), "g": np.arange(60) // 10})
    fits = cs.fit_groups("y ~ 1", frame, by="g", prior="ig", random_seed=1)
    fits.table(threshold=2)
    assert max(len(pickle.dumps(fit)) for fit in fits.values()) < 1.5e6
    assert len(global_local._populations) == 2


@pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
def test_ids_and_exposures_may_be_series():
    data = cs.datasets.nc_sids().assign(half=np.arange(100) % 2)
    options = {"by": "half", "prior": "ml"}
    named = cs.fit_groups("deaths74 ~ 1", data, id="county", exposure="births74", **options)
    given = cs.fit_groups(
        "deaths74 ~ 1",
        data[["deaths74", "half"]],
        id=data.county,
        exposure=data.births74,
        **options,
    )
    pd.testing.assert_frame_equal(given.table(), named.table())


class OnlyNuts(cs.PG):
    samplers = ("nuts",)


@pytest.mark.parametrize(("prior", "on_a_pool"), [(OnlyNuts(), False), (cs.PG(), True)])
def test_pymc_never_samples_on_a_pools_thread(monkeypatch, prior, on_a_pool):
    """Nobody names the sampler here: the prior's own is taken."""
    threads = set()

    def quick_fit(model, sampling):
        threads.add(threading.current_thread())
        return cs.Model.from_counts(model.counts, prior="ml").fit()

    monkeypatch.setattr(batches, "fit_silently", quick_fit)
    data = cs.datasets.nc_sids().assign(half=np.arange(100) % 2)
    cs.fit_groups("deaths74 ~ 1", data, by="half", exposure="births74", prior=prior, cores=2)
    assert (threads != {threading.main_thread()}) == on_a_pool
