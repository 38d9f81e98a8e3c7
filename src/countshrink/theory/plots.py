"""The theory's plots. Each draws on ``ax``, or on new axes, and returns them.

``priors`` is a prior, a list of them, or a dict by label. By default it is the paper's choice.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from countshrink.models.eh import EH
from countshrink.models.gh import GH
from countshrink.models.ig import IG
from countshrink.models.pg import PG
from countshrink.models.prior import Prior
from countshrink.models.registry import get_prior
from countshrink.theory.densities import posterior_density, prior_density
from countshrink.theory.robustness import asymptotic_bias, bias, posterior_mean

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Priors = Prior | str | Sequence[Prior | str] | Mapping[str, Prior | str] | None

# Okabe and Ito's colours. Each line also has its own dashes, so none depends on colour.
_COLORS = ("#000000", "#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#009E73", "#CC79A7")
_DASHES = ("-", "--", "-.", (0, (5, 1)), ":", (0, (3, 1, 1, 1, 1, 1)))
_PROPOSED = (IG(gamma=1), IG(gamma=0.5), EH(gamma=1), EH(gamma=0.5))


def _label(prior: Prior) -> str:
    values = ", ".join(f"{k}={v:g}" for k, v in prior.settings.items() if isinstance(v, float))
    return f"{prior.name.upper()} ({values})" if values else prior.name.upper()


def _labelled(priors: Priors, *rivals: Prior) -> list[tuple[str, Prior]]:
    if isinstance(priors, Mapping):
        return [(label, get_prior(prior)) for label, prior in priors.items()]
    if priors is None:
        priors = [*rivals, *_PROPOSED]
    chosen = map(get_prior, [priors] if isinstance(priors, Prior | str) else priors)
    return [(_label(prior), prior) for prior in chosen]


def _lines(
    ax: Axes | None, priors: list[tuple[str, Prior]], x: Any, f: Callable[[Prior], Any], **axis: Any
) -> Axes:
    curves = [(label, f(prior)) for label, prior in priors]
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    for (label, values), color, dashes in zip(curves, cycle(_COLORS), cycle(_DASHES)):
        ax.plot(x, values, color=color, linestyle=dashes, label=label)
    ax.set(**axis)
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_prior(
    priors: Priors = None, lam: Any = None, *, tail: bool = False, ax: Axes | None = None
) -> Axes:
    """Marginal prior densities, as in the paper's first figure. ``tail`` gives its right panel.

    Parameters
    ----------
    priors
        Priors with their values, by default those of the paper's figures.
    lam
        The rates.
    tail
        Show the far tail.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.theory.plot_prior(tail=True)
    """
    if lam is None:
        lam = np.geomspace(5, 1e4, 100) if tail else np.linspace(0.05, 5, 200)
    return _lines(
        ax,
        _labelled(priors, GH(gamma=1)),
        lam,
        lambda prior: prior_density(prior, lam),
        xlabel="Rate λ",
        ylabel="Prior density",
        xscale="log" if tail else "linear",
        yscale="log" if tail else "linear",
    )


def plot_posterior(
    priors: Priors = None, lam: Any = None, *, y: float = 10, ax: Axes | None = None
) -> Axes:
    """Posterior densities given a count. The paper's second figure has ``y`` of 1, 5, 10 and 15.

    Parameters
    ----------
    priors
        Priors with their values, by default those of the paper's figures.
    lam
        The rates.
    y
        The count.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.theory.plot_posterior(y=5)
    """
    if lam is None:
        lam = np.linspace(0.005, y + 4 * np.sqrt(max(y, 0) + 1), 200)
    return _lines(
        ax,
        _labelled(priors, PG()),
        lam,
        lambda prior: posterior_density(prior, lam, y),
        xlabel="Rate λ",
        ylabel="Posterior density",
        title=f"y = {y:g}",
    )


def plot_posterior_mean(priors: Priors = None, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """The posterior mean against the count. The grey diagonal is no shrinkage.

    Parameters
    ----------
    priors
        Priors with their values, by default those of the paper's figures.
    y
        The counts.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.theory.plot_posterior_mean([cs.EH(gamma=1), cs.PG()], [1, 10, 100])
    """
    y = np.arange(21) if y is None else y
    ax = _lines(
        ax,
        _labelled(priors, PG()),
        y,
        lambda prior: posterior_mean(prior, y),
        xlabel="Count y",
        ylabel="Posterior mean",
    )
    ax.plot(y, y, color="0.75", linewidth=0.8, zorder=0)
    return ax


def plot_bias(priors: Priors = None, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """The posterior mean less the count. A triangle at the right edge marks each finite limit.

    Parameters
    ----------
    priors
        Priors with their values, by default those of the paper's figures.
    y
        The counts.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.theory.plot_bias([cs.EH(gamma=1), cs.PG()], [1, 10, 100])
    """
    y = np.geomspace(1, 1e12, 73) if y is None else y
    chosen = _labelled(priors, GH(gamma=1))
    ax = _lines(
        ax,
        chosen,
        y,
        lambda prior: bias(prior, y),
        xlabel="Count y",
        ylabel="Posterior mean − count",
        xscale="log",
    )
    limits = [asymptotic_bias(prior) for _, prior in chosen]
    edge = ax.get_yaxis_transform()
    for limit, color in zip(limits, cycle(_COLORS)):
        if np.isfinite(limit):
            ax.plot(1, limit, "<", color=color, transform=edge, clip_on=False)
    ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    if min(limits) < -10:
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(top=1 + max(np.asarray(line.get_ydata()).max() for line in ax.lines))
    ax.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 0.08))
    return ax
