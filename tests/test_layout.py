"""The package's rules: lazy imports, in one direction, and a README that runs."""

import argparse
import graphlib
import inspect
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import grimp
import pytest

import countshrink as cs
from countshrink.cli import fit_options, main
from countshrink.custom_samplers.numerics.compiling import kernel_sources
from countshrink.data.spec import DataKeywords, DataSpec
from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.fitting.sampling import Sampling

ROOT = Path(__file__).resolve().parents[1]


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_importing_the_package_loads_no_library():
    assert not {"numpy", "pandas", "numba", "pymc"} & loaded_by("import countshrink")


def test_the_default_fit_needs_no_pymc():
    code = "import countshrink as cs; cs.Model.from_arrays([1, 5, 2] * 7).fit().table()"
    assert not {"pymc", "pytensor", "formulaic"} & loaded_by(code)


def test_no_modules_import_each_other_in_a_circle():
    """import-linter holds the order of the layers. This looks within them too."""
    graph = grimp.build_graph("countshrink", cache_dir=None)
    assert "countshrink.custom_samplers.gibbs.paper_kernels" in graph.modules
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    graphlib.TopologicalSorter(imports).prepare()


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = pkgutil.walk_packages(cs.__path__, "countshrink.")
    assert set(listed) == {"countshrink", *(module.name for module in found if module.ispkg)}


def test_a_change_to_any_compiled_file_empties_the_kernels_cache():
    compiled = {
        path.resolve()
        for path in (ROOT / "custom_samplers").rglob("*.py")
        if re.search(r"^@(kernel|inner|helper|summing|vectorised|inlined)$", path.read_text(), re.M)
    }
    assert len({path.parent for path in compiled}) >= 3
    compiled |= {ROOT / "models/families.py", ROOT / "models/nodes.py"}
    assert compiled == {path.resolve() for path in kernel_sources()}


def test_every_public_name_resolves():
    assert len(cs.__all__) > 30 and all(getattr(cs, name) is not None for name in cs.__all__)


def defaults(function):
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


@pytest.mark.parametrize(
    ("method", "record", "own", "absent"),
    [
        (cs.Fit.table, TableOptions, {}, []),
        (cs.Fit.score, TableOptions, {}, []),
        (cs.Fit.signals, TableOptions, {}, []),
        (cs.Fit.hotspots, TableOptions, {"fdr": 0.05}, []),
        (cs.Fit.report, TableOptions, {"fdr": 0.05}, []),
        (cs.Fit.outliers, TableOptions, {"fdr": 0.05, "direction": None}, ["method"]),
        (cs.Fit.alerts, TableOptions, {"fdr": 0.05, "direction": None}, ["method"]),
        (cs.Model, DataSpec, {}, ["assumed"]),
        (cs.Model.fit, Sampling, {}, ["options"]),
    ],
)
def test_methods_show_every_option_of_their_record(method, record, own, absent):
    expected = defaults(record) | own
    assert [
        name for name in expected if defaults(method).get(name, ...) != expected[name]
    ] == absent


def test_a_mistyped_option_names_the_function_that_was_called():
    fit = cs.Model.from_arrays([1, 5, 2] * 7, prior="ml").fit()
    with pytest.raises(TypeError, match=r"Fit\.table\(\).*'pre'"):
        fit.table(pre=10)
    with pytest.raises(TypeError, match=r"funnel\(\).*'pre'.*threshold, per"):
        cs.plots.funnel(fit, pre=10)
    with pytest.raises(TypeError, match=r"Model\.__init__\(\).*'assumed'"):
        cs.Model("y ~ 1", {"y": [1, 2]}, assumed={})


def test_the_command_has_a_flag_for_every_option():
    parser = argparse.ArgumentParser()
    fit_options.add_arguments(parser)
    flags = vars(parser.parse_args(["file", "--count", "y"]))
    assert {*DataKeywords.__annotations__, *TableKeywords.__annotations__} <= set(flags)


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
@pytest.mark.thorough
def test_the_readmes_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("python"):
        exec(block, names)
    assert "Anson" in set(names["fit"].hotspots()["county"])

    own = names["data"].rename(columns={"deaths74": "deaths", "births74": "population"})
    own.to_csv("my_counts.csv", index=False)
    lines = "".join(blocks("sh")).replace("\\\n", " ").splitlines()
    commands = [
        shlex.split(line, comments=True) for line in lines if line.startswith("countshrink")
    ]
    assert len(commands) >= 2
    assert [main(command[1:]) for command in commands] == [0] * len(commands)
    assert "Anson" in Path("report.html").read_text()
