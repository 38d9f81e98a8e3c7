"""Outside the checkout, run the main job from a wheel, and get the same files from a git URL."""

import csv
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = {
    "src/countshrink": "countshrink",
    "models": "countshrink/models",
    "custom_samplers": "countshrink/custom_samplers",
}
JOB = "--count deaths74 --exposure births74 --id county --covariates births79 --out rates.csv"
TYPED = "import countshrink as cs\nreveal_type(cs.Model('y ~ 1', None).fit().model.counts)"


def run(*command: object, cwd: Path) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def files_in_tree() -> set[str]:
    return {
        package + name.removeprefix(folder)
        for folder, package in PACKAGES.items()
        for name in run("git", "ls-files", folder, cwd=ROOT).splitlines()
        if not (ROOT / name).is_symlink()
    }


def run_main_job(scratch: Path) -> None:
    counties, table = ROOT / "src/countshrink/datasets/nc_sids.csv", scratch / "rates.csv"
    run(scratch / "venv/bin/countshrink", "fit", counties, *JOB.split(), cwd=scratch)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert len(rows) == 100
    assert all(0 < float(r["rate_lower"]) < float(r["rate_upper"]) for r in rows)


def check_types(scratch: Path) -> None:
    """A user's mypy follows the lazily loaded names."""
    mypy = sys.executable, "-m", "mypy", "--python-executable", scratch / "venv/bin/python"
    assert "countshrink.data.counts.Counts" in run(*mypy, "-c", TYPED, cwd=scratch)


def check_git_url(scratch: Path, pip: tuple[object, ...], wheel: zipfile.ZipFile) -> None:
    run(*pip, "uninstall", "--yes", "countshrink", cwd=scratch)
    run(*pip, "install", f"git+{ROOT.as_uri()}", cwd=scratch)
    (site,) = scratch.glob("venv/lib/python*/site-packages")
    for name in files_in_tree():
        assert (site / name).read_bytes() == wheel.read(name), f"{name} differs from the wheel's"
    run(scratch / "venv/bin/countshrink", "--version", cwd=scratch)


def main(scratch: Path) -> None:
    run("git", "clone", "--quiet", ROOT, "clone", cwd=scratch)
    run(sys.executable, "-m", "venv", "venv", cwd=scratch)
    pip = (scratch / "venv/bin/python", "-m", "pip", "--quiet")
    run(*pip, "wheel", "--no-deps", "./clone", cwd=scratch)
    (wheel,) = scratch.glob("*.whl")
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == files_in_tree(), f"The wheel and the tree differ: {packed ^ files_in_tree()}"
    run(sys.executable, "-m", "uv", "pip", "install", "-q", "--python", "venv", wheel, cwd=scratch)
    run_main_job(scratch)
    check_types(scratch)
    check_git_url(scratch, pip, zipfile.ZipFile(wheel))
    print("The wheel runs the main job, and the git URL installs the same files.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
