"""What help() shows: every argument is explained, and every example runs."""

import doctest
import inspect
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
import pytest

import countshrink as cs
from countshrink.common.options import parameter_entries


def public_names():
    """Each class and function, with the methods of Model and Fit."""
    for name in ("Model", "Fit", *sorted(set(cs.__all__) - {"Model", "Fit"})):
        thing = getattr(cs, name)
        if inspect.ismodule(thing):
            inner = {f"{name}.{one}": getattr(thing, one) for one in thing.__all__}
            yield from ((key, value) for key, value in inner.items() if callable(value))
        elif not (inspect.isclass(thing) and issubclass(thing, Exception)):
            yield name, thing
    for owner in (cs.Model, cs.Fit):
        for name, method in inspect.getmembers(owner, inspect.isroutine):
            if not name.startswith("_") and callable(method):
                yield f"{owner.__name__}.{name}", method


PUBLIC = dict(public_names())


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_explained_with_an_example(name):
    thing = PUBLIC[name]
    explained = {entry.lstrip("*") for entry in parameter_entries(thing.__doc__)}
    own = inspect.signature(thing.__init__ if name == "Gibbs" else thing).parameters
    # Users get a fit from a model, and all priors take their keywords as Prior explains.
    arguments = set() if name == "Fit" else set(own) - {"self", "hyperparameters"}
    assert arguments <= explained
    assert ">>> " in thing.__doc__


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"cs": cs, "pd": pd, "pm": pm, "Path": Path}
    runner = doctest.DocTestRunner()
    for name, thing in PUBLIC.items():
        examples = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, None)
        runner.run(examples, clear_globs=False)
        if name in ("Model", "Fit"):  # The others may use what these two define.
            names = examples.globs
        plt.close("all")
    assert runner.failures == 0 and runner.tries > len(PUBLIC)
