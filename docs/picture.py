"""Draw the README's picture: python docs/picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import countshrink as cs

UNITS, HOT, RISK = 300, 5, 6

rng = np.random.default_rng(1)
hot = np.isin(np.arange(UNITS), np.linspace(30, UNITS - 30, HOT).astype(int))
truth = np.where(hot, RISK, rng.gamma(100, 1 / 100, UNITS))
expected = rng.uniform(2, 8, UNITS)
y = rng.poisson(truth * expected)

titles = {
    "ml": "Raw rates\nare noisy",
    "pg": "The usual Poisson-gamma model\npulls the hotspots down too",
    "igeh": "countshrink's default\nshrinks the noise, keeps the hotspots",
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
for ax, (prior, title) in zip(axes, titles.items(), strict=True):
    model = cs.Model.from_arrays(y, expected=expected, prior=prior)
    rate = model.fit(random_seed=1).table()["rate"]
    ax.scatter(np.flatnonzero(~hot), rate[~hot], 9, "#0072B2", lw=0, label="Ordinary unit")
    ax.scatter(
        np.flatnonzero(hot), rate[hot], 55, "#D55E00", marker="^", lw=0, label="Real hotspot"
    )
    ax.axhline(RISK, color="#D55E00", lw=0.8, ls="--", label="Hotspots' true risk")
    ax.set(xticks=[], xlabel=f"{UNITS} simulated units")
    ax.set_title(title, fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("Estimated relative risk")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100, metadata={"Software": None})
