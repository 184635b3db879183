"""An inverse of the Hessian estimate that cannot escape."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Dynamic
from ..core.triangular import congruence, gram, mirrored, packed, unpacked
from ..tracing.linear import cholesky, lower_inverse, lower_part

MAX_CONDITION = 1e5
"""How far Γ may stretch along a flat direction, in the units that the diagonal of Γ(0) sets.
Higher keeps the full rate in narrower valleys, and lets θ wander further where the map is flat."""

# Below it Γ rests. Lower serves costs of a smaller scale, and takes more rounding error for curvature.
_NO_CURVATURE = 1e-15
# Higher serves costs of a larger scale, and leaves less room before W² overflows.
_LARGEST_INPUT = 1e60
# Higher lets Γ see a change of Ĥ sooner, with more of its ripple.
_SMOOTHING_PER_RICCATI = 4


class SafeRiccatiFilter(Dynamic):
    """Γ̇ = ±ω_r L (I − W²)(I + W²)⁻¹ Lᵀ,  where Γ = ±L Lᵀ has the sign of `gamma0` and W = Lᵀ Ĥ L.

    Near Ĥ⁻¹ this is `RiccatiFilter`, for which it swaps. Far from it, Γ changes by at most a factor e in
    1 / ω_r seconds, so it stays finite and definite. Curvature of the wrong sign counts by its size. Along a
    flat direction Γ stops at 10⁵ times its value in the stiffest one, and on a constant map it rests.

    `omega_l` is the cutoff of two low-pass stages that first take the ripple out of Ĥ: by default 4 ω_r, and
    None for an Ĥ that is already smooth. A scalar `gamma0` stands for that multiple of the n×n identity.

    Ports: H (n, n) → gamma (n, n).
    """

    formula = r"$\dot\Gamma=\omega_r L\,\dfrac{I-W^2}{I+W^2}\,L^T$"
    error_floor = 1e-10

    def __init__(
        self,
        gamma0: ArrayLike,
        omega_r: float,
        *,
        omega_l: float | Literal["auto"] | None = "auto",
        n: int | None = None,
        **options: Any,
    ) -> None:
        size = None if n is None else arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS)
        start = arguments.inverse_hessian(gamma0, size)
        self.omega_r = arguments.number("omega_r", omega_r, positive=True)
        cutoff = (
            _SMOOTHING_PER_RICCATI * self.omega_r
            if isinstance(omega_l, str) and omega_l == "auto"
            else omega_l
        )
        self.omega_l = None if cutoff is None else arguments.number("omega_l", cutoff, positive=True)
        self.inputs, self.outputs = {"H": start.shape}, {"gamma": start.shape}
        scale = np.sqrt(np.abs(np.diag(start)))
        self.units = np.sign(start[0, 0]) * np.outer(scale, scale)

        # The first row of the state is L: each column over its diagonal entry, and that entry's logarithm.
        # No step of any solver can make that singular. The other rows are the low-pass stages.
        root = np.linalg.cholesky(start / self.units)
        coded = root / np.diag(root)
        np.fill_diagonal(coded, np.log(np.diag(root)))
        stages = [] if cutoff is None else [packed(np.linalg.inv(start / self.units))] * 2
        super().__init__(np.array([packed(coded), *stages]), **options)

    def compute(self, t: float, state: Any) -> Any:
        root = self._root(state)
        return self.units * mirrored(root @ root.T)

    def derivative(self, t: float, state: Any, hessian: Any) -> Any:
        n = len(self.units)
        curvature = packed(hessian) * packed(self.units)
        if self.sample_time:
            curvature = np.clip(curvature, -_LARGEST_INPUT, _LARGEST_INPUT)
        if self.omega_l is None:
            return self._root_rate(self._root(state), unpacked(curvature, n))
        smoothing = self.omega_l / (1 + self.omega_l * self.sample_time)
        return np.stack(
            [
                self._root_rate(self._root(state), unpacked(state[2], n)),
                smoothing * (curvature - state[1]),
                smoothing * (state[1] - state[2]),
            ]
        )

    def _root(self, state: Any) -> Any:
        coded = unpacked(state[0], len(self.units))
        diagonal = np.exp(coded.diagonal())
        root = coded * diagonal
        root.flat[:: len(root) + 1] = diagonal
        return lower_part(root)

    def _root_rate(self, root: Any, hessian: Any) -> Any:
        n = len(root)
        whitened, metric, strength = congruence(hessian, root), gram(root), np.sum(hessian * hessian)
        square = mirrored(whitened @ whitened)
        # A flat direction counts as slightly curved, and I as never lost in the rounding of a huge W².
        total = square + (strength * np.trace(metric) / MAX_CONDITION**2) * metric
        total.flat[:: n + 1] = total.diagonal() + (1 + 1e-10 * np.trace(square))
        inverse = gram(lower_inverse(cholesky(total)))

        speed = (
            self.omega_r / (1 + self.omega_r * self.sample_time) * strength / (strength + _NO_CURVATURE**2)
        )
        rate = (root @ lower_part(inverse, -1)) * (2 * speed) / root.diagonal()
        rate.flat[:: n + 1] = speed * (inverse.diagonal() - 0.5)
        return packed(rate)
