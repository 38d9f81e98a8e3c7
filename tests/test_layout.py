"""The package's rules: lazy imports, in one direction, and a README that runs."""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import countshrink as cs
from countshrink.cli import main

ROOT = Path(__file__).resolve().parents[1]


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_importing_the_package_loads_no_library():
    assert not {"numpy", "pandas", "numba", "pymc"} & loaded_by("import countshrink")


def test_the_default_fit_needs_no_pymc():
    code = "import countshrink as cs; cs.Model.from_arrays([1, 5, 2] * 7).fit().table()"
    assert not {"pymc", "pytensor", "formulaic"} & loaded_by(code)


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("models", {"models", "errors"}),
        ("custom_samplers", {"custom_samplers", "models", "errors", "_compat"}),
    ],
)
def test_imports_run_one_way(folder, allowed):
    for path in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("countshrink"):
                assert node.module.partition(".")[2].split(".")[0] in allowed, path.name


def test_every_public_name_resolves():
    assert all(getattr(cs, name) is not None for name in cs.__all__)


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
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
