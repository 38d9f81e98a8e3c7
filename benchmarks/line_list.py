"""Time the counting of a line list, beside pandas' read_csv and groupby on the same file.

python benchmarks/line_list.py
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import countshrink as cs

CASES, DISTRICTS = 1_000_000, 413
BANDS = {"0-14": 0, "15-39": 15, "40-64": 40, "65+": 65}


def write(folder: Path) -> None:
    rng = np.random.default_rng(0)
    districts = [f"{k:05}" for k in range(DISTRICTS)]
    people = pd.MultiIndex.from_product([districts, BANDS], names=["district", "age"])
    people = people.to_frame(index=False).assign(population=rng.integers(1e3, 9e4, len(people)))
    people.to_csv(folder / "people.csv", index=False)
    cases = {
        "district": rng.choice(districts, CASES),
        "age": rng.integers(0, 99, CASES),
        "onset": np.datetime64("2020-01-06") + rng.integers(0, 104 * 7, CASES),
    }
    pd.DataFrame(cases).to_csv(folder / "cases.csv", index_label="case")


def by_pandas(folder: Path) -> int:
    cases = pd.read_csv(folder / "cases.csv", dtype={"district": str}, parse_dates=["onset"])
    bands = pd.cut(cases["age"], [*BANDS.values(), np.inf], right=False)
    weeks = cases["onset"].dt.to_period("W")
    return int(cases.groupby(["district", bands, weeks], observed=False).size().sum())


def by_countshrink(folder: Path) -> int:
    model = cs.Model(
        "cases ~ 1",
        folder / "cases.csv",
        cases=True,
        id="district",
        strata="age",
        time="onset",
        every="week",
        exposure="population",
        join=folder / "people.csv",
    )
    return int(model.counts.lower.sum())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        write(Path(name))
        for count in (by_pandas, by_countshrink):
            seconds = []
            for _ in range(3):
                start = time.perf_counter()
                assert count(Path(name)) == CASES
                seconds.append(time.perf_counter() - start)
            print(f"{count.__name__}: {min(seconds):.2f} s")
