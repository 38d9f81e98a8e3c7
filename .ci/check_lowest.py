"""Install the lowest version of each dependency that we allow, and read, fit and save with them."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
JOB = """
import countshrink as cs

towns = cs.datasets.nc_sids()[["county", "deaths74"]].replace("Ashe", "Åsa")
towns.to_csv("towns.csv", sep=";", encoding="cp1252", index=False)
towns.to_excel("towns.xlsx", index=False)
towns.to_stata("towns.dta", write_index=False, version=118)
for name in ("towns.csv", "towns.xlsx", "towns.dta"):
    assert cs.read_table(name).values.tolist() == towns.values.tolist(), name

model = cs.Model("deaths74 ~ births79", cs.datasets.nc_sids(), exposure="births74", id="county")
fit = model.fit(random_seed=1)
fit.save("fit.nc")
assert fit.converged and cs.load("fit.nc").table().equals(fit.table())
fit.report("report.html")
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        python, uv = Path(folder, "venv/bin/python"), [sys.executable, "-m", "uv", "--quiet"]
        install = ["pip", "install", "--python", python, "--resolution", "lowest-direct"]
        subprocess.run([*uv, "venv", "--python", sys.executable, "venv"], cwd=folder, check=True)
        subprocess.run([*uv, *install, "--editable", f"{ROOT}[nutpie]"], cwd=folder, check=True)
        subprocess.run([python, "-c", JOB], cwd=folder, check=True)
    print("The lowest versions read, fit, save, load and report.")
