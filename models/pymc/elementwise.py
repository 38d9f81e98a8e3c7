"""The base of our PyMC transforms."""

from __future__ import annotations

from typing import Any, NamedTuple

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


class Elementwise(Transform):
    """A transform that reads its variable's parameters, and has a Jacobian term for each entry."""

    ndim_supp = 0

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        """The variable, and the log Jacobian."""
        raise NotImplementedError

    def to_sampled(self, value: Any, *params: Any) -> Any:
        """The inverse of :meth:`to_value`."""
        raise NotImplementedError

    @staticmethod
    def _params(inputs: Any) -> list[Any]:
        # The others are the size and the generator, whose places differ between distributions.
        return [v for v in inputs if getattr(v.type, "dtype", "").startswith("float")]

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.to_sampled(value, *self._params(inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.to_value(value, *self._params(inputs))[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + self.to_value(value, *self._params(inputs))[1]


class Scale(NamedTuple):
    """Where a sampler works on a variable. By default, that is PyMC's choice.

    A transform can read only its variable's parameters. So ``seen`` are added after those of the
    density, which ignores them.
    """

    transform: Elementwise | None = None
    seen: tuple[Any, ...] = ()

    def keywords(self) -> dict[str, Any]:
        """What ``pm.CustomDist`` takes. Chains start at the transform's zero."""
        if (transform := self.transform) is None:
            return {}

        def support_point(rv: Any, size: Any, *params: Any) -> Any:
            return transform.backward(pt.zeros_like(rv), *params)

        return {"default_transform": transform, "support_point": support_point}


PLAIN = Scale()
