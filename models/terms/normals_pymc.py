"""The terms' normal distributions in PyMC, which NUTS samples non-centred."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from countshrink.models.pymc.elementwise import Elementwise
from countshrink.models.pymc.tensors import draw_shape
from countshrink.models.terms.graph import Graph
from countshrink.models.terms.jumps import Jumps

#: Past this many deviations, a step of the sampler multiplies an effect that may jump.
_KNEE = 2.0


class Scaled(Elementwise):
    """Independent effects, over their ``sigma``, which is their last parameter.

    If the data alone know them to ``known_to``, they are over their deviation given both.
    """

    name = "scaled"

    def __init__(self, known_to: float | None) -> None:
        self.known_to = known_to

    def _deviation(self, sigma: Any) -> Any:
        if self.known_to is None:
            return sigma
        return sigma / pt.sqrt(1 + (sigma / np.float64(self.known_to)) ** 2)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        deviation = self._deviation(params[-1])
        return z * deviation, pt.log(deviation)

    def to_sampled(self, value: Any, *params: Any) -> Any:
        return value / self._deviation(params[-1])


class Stretched(Elementwise):
    """Effects that may jump, over their ``sigma``. A hyperbolic sine brings the far ones near."""

    name = "stretched"
    ndim_supp = 1

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        sigma = params[0][..., None]
        return sigma * _KNEE * pt.sinh(z / _KNEE), pt.log(sigma) + pt.log(pt.cosh(z / _KNEE))

    def to_sampled(self, value: Any, *params: Any) -> Any:
        return _KNEE * pt.arcsinh(value / (params[0][..., None] * _KNEE))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.to_value(value, *self._params(inputs))[1].sum(-1)


class SumsToZero(Elementwise):
    """Effects over their ``sigma``, in an orthonormal basis of those whose pieces sum to zero.

    The basis is a Householder reflection, which takes each piece's first node to its mean.
    """

    name = "zerosum"
    ndim_supp = 1

    def __init__(self, graph: Graph) -> None:
        self.pieces = graph.pieces
        self.firsts = np.unique(graph.pieces, return_index=True)[1]
        self.free = np.delete(np.arange(graph.size), self.firsts)
        self.roots = np.sqrt(graph.piece_sizes)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        sigma = params[0]
        batch = tuple(z.shape)[:-1]
        sums = pt.zeros((*batch, len(self.roots)))[..., self.pieces[self.free]].inc(z)
        values = pt.zeros((*batch, len(self.pieces)))[..., self.free].set(z)
        values -= (sums / (self.roots * (self.roots + 1)))[..., self.pieces]
        values = values[..., self.firsts].set(-sums / self.roots)
        return sigma[..., None] * values, len(self.free) * pt.log(sigma)

    def to_sampled(self, value: Any, *params: Any) -> Any:
        value = value / params[0][..., None]
        shifts = value[..., self.firsts] / (self.roots + 1)
        return value[..., self.free] - shifts[..., self.pieces[self.free]]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value[..., 0]) + self.to_value(value, *self._params(inputs))[1]


def independent_normal(name: str, sigma: Any, dims: str, known_to: float | None) -> Any:
    """Add independent effects to the current model."""

    # Not pm.Normal: with its mean of 0 over a sigma that cancels, PyTensor 2 rewrites for ever.
    def logp(value: Any, sigma: Any) -> Any:
        return -((value / sigma) ** 2 + np.log(2 * np.pi)) / 2 - pt.log(sigma)

    return pm.CustomDist(
        name,
        sigma,
        dist=lambda sigma, size: pm.Normal.dist(0, sigma, size=size),
        logp=logp,
        support_point=lambda rv, *_: pt.zeros_like(rv),
        default_transform=Scaled(known_to),
        class_name="IndependentNormal",
        dims=dims,
    )


def normal_with_jumps(name: str, sigma: Any, jumps: Jumps, dims: str) -> Any:
    """Add independent effects, each of which may have jumped. Whether it has is summed over."""
    log_chance = np.log(np.maximum(jumps.chance, 1e-300))

    def log_normal(gap: Any, variance: Any) -> Any:
        return -(gap**2 / variance + pt.log(2 * np.pi * variance)) / 2

    def logp(value: Any, sigma: Any, _: Any) -> Any:
        variance = sigma[..., None] ** 2
        still = np.log1p(-jumps.chance) + log_normal(value, variance)
        jumped = log_chance + log_normal(value - np.float64(jumps.mean), variance + jumps.sd**2)
        return pt.logaddexp(still, jumped).sum(-1)

    def random(sigma: Any, _: Any, rng: Any = None, size: Any = None) -> Any:
        shape = (*draw_shape(size, sigma), len(log_chance))
        normal = np.asarray(sigma)[..., None] * rng.standard_normal(shape)
        return normal + jumps.draw(rng, int(np.prod(shape[:-1]))).reshape(shape)

    return pm.CustomDist(
        name,
        sigma,
        np.zeros(len(log_chance)),  # The mean, which gives the length.
        logp=logp,
        random=random,
        support_point=lambda rv, *_: pt.full_like(rv, jumps.mean),
        signature="(),(n)->(n)",
        default_transform=Stretched(),
        class_name="NormalWithJumps",
        dims=dims,
    )


def intrinsic_normal(name: str, sigma: Any, graph: Graph, dims: str) -> Any:
    """Add effects that are alike along the graph's links."""
    constant = (graph.log_determinant - graph.rank * np.log(2 * np.pi)) / 2

    def logp(value: Any, sigma: Any, _: Any) -> Any:
        differences = value[..., graph.links[:, 0]] - value[..., graph.links[:, 1]]
        squares = (graph.link_precisions * differences**2).sum(-1)
        return constant - graph.rank * pt.log(sigma) - squares / (2 * sigma**2)

    def random(sigma: Any, _: Any, rng: Any = None, size: Any = None) -> Any:
        shape = draw_shape(size, sigma)
        draws = graph.draw(rng, int(np.prod(shape))).reshape(*shape, graph.size)
        return np.asarray(sigma)[..., None] * draws

    return pm.CustomDist(
        name,
        sigma,
        np.zeros(graph.size),  # The mean, which gives the length.
        logp=logp,
        random=random,
        support_point=lambda rv, *_: pt.zeros_like(rv),
        signature="(),(n)->(n)",
        default_transform=SumsToZero(graph),
        class_name="IntrinsicNormal",
        dims=dims,
    )
