"""A program with no kinks, and no inequality but a box.

Each weight is split at its breakpoints into parts, on each of which the L1 terms are linear. Each
row gets a variable for its value. Eliminating these variables leaves the KKT system.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.portfolio.qp import kkt
from hmvp_jax.portfolio.qp.program import Program


class Boxed(NamedTuple):
    """The variables are every asset's lowest part, then each next part, then the rows' values."""

    program: Program
    box: Array  # (2, variables): the lower and the upper ends.
    signs: Array  # (breakpoints, parts, assets): the side of each breakpoint that a part lies on.
    offsets: Array  # Each breakpoint's distance, less the signed sum of the parts.

    @classmethod
    def of(cls, p: Program) -> Self:
        # A weight that is split where nothing is charged would have no best split.
        limited = dot(jnp.isfinite(p.row_upper).astype(p.sums.dtype), p.sums) > 0
        breakpoints = jnp.clip(p.breakpoints, p.lower[None], p.upper[None])
        breakpoints = jnp.where((p.l1_weights > 0) | limited[:, None], breakpoints, p.upper[None])
        splits = jnp.sort(breakpoints, axis=0) if len(breakpoints) > 1 else breakpoints
        ends = jnp.concatenate([splits, p.upper[None]])
        widths = jnp.where(ends[1:] > splits, ends[1:] - splits, 0)
        lower = jnp.concatenate([p.lower, jnp.zeros_like(widths).ravel(), p.row_lower])
        upper = jnp.concatenate([ends[0], widths.ravel(), p.row_upper])
        starts = jnp.concatenate([jnp.full_like(p.lower, -jnp.inf)[None], splits])
        signs = jnp.where(starts[None] >= breakpoints[:, None], 1, -1).astype(lower.dtype)
        inside = jnp.clip(0, p.lower, ends[0])[None]
        offsets = (jnp.abs(inside - p.breakpoints) + inside).sum(axis=1)
        return cls(p, jnp.stack([lower, upper]), signs, offsets)

    @property
    def movable(self) -> Array:
        return self.box[0] < self.box[1]

    @property
    def barred(self) -> Array:
        """The ends to keep clear of."""
        return jnp.isfinite(self.box) & self.movable[None]

    @property
    def elasticity(self) -> float:
        return 0.0 if self.program.barrier is None else self.program.eps**0.6

    @property
    def strength(self) -> Array:
        """The multiplier up to which a row does not yield."""
        return 4 * self.program.size

    def weights(self, variables: Array) -> Array:
        return self.split(variables)[0].sum(axis=0)

    def clearances(self, variables: Array) -> Array:
        return jnp.where(self.barred, inward(variables[None] - self.box), 0)

    def relaxation(self, multipliers: Array) -> Array:
        """How far each row yields. Under a barrier, one does once its multiplier is large.

        Limits can leave no room, as ten caps of 10% do. A barrier then has no optimum otherwise.
        """
        return self.elasticity * (
            multipliers - jnp.clip(multipliers, -self.strength, self.strength)
        )

    def row_gaps(self, variables: Array) -> Array:
        """Each row's variable, less the value that it stands for."""
        p, (parts, values) = self.program, self.split(variables)
        distances = self.offsets + (self.signs * parts[None]).sum(axis=(1, 2))
        return values - dot(p.mix, p.exposures(parts.sum(axis=0))) - dot(p.sums, distances)

    def slopes(self, variables: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient in the variables, without the box."""
        p = self.program
        l1_terms = (p.all_l1_weights(multipliers)[:, None] * self.signs).sum(axis=0)
        smooth = p.gradient(self.weights(variables), multipliers)
        return jnp.append(smooth[None] + l1_terms, -multipliers)

    def respond(
        self, at: Array, stiffness: Array, shared: Array | float, pull: Array, row_gaps: Array
    ) -> tuple[Array, Array]:
        """Solve ``stiffness * move = pull - change in slope``, while the moves close the gaps.

        The multipliers are ``at`` these values. An asset's parts move as one, in proportion to how
        compliant each is. They also shift among themselves, which changes only the distances.
        The ``shared`` stiffness is that of each whole weight.
        """
        p = self.program
        compliance = jnp.where(self.movable, 1 / jnp.maximum(stiffness, p.eps**2), 0)
        (part_compliance, row_compliance), (part_pull, row_pull) = (
            self.split(compliance),
            self.split(pull),
        )
        free = part_compliance.sum(axis=0) > 0
        total = jnp.where(free, part_compliance.sum(axis=0), 1)
        shares = part_compliance / total[None]

        def deviations(values: Array) -> Array:
            # Taken in pairs, they stay exact when one part has nearly the whole share.
            return (shares[None] * (values[:, None] - values[None])).sum(axis=1)

        uneven_pull, uneven_signs = deviations(part_pull), jax.vmap(deviations)(self.signs)
        yielding = part_compliance[None] * uneven_signs
        coupling = (yielding[:, None] * uneven_signs[None]).sum(axis=(2, 3))
        elasticity = self.elasticity * (jnp.abs(at) > self.strength).astype(at.dtype)
        slack = jnp.diag(row_compliance + elasticity) + dot(dot(p.sums, coupling), p.sums.T)
        shifted = dot(p.sums, (yielding * uneven_pull[None]).sum(axis=(1, 2)))
        signs, every_row = (shares[None] * self.signs).sum(axis=1), jnp.ones(p.n_rows, bool)
        force, gap = (
            (shares * part_pull).sum(axis=0),
            row_gaps + row_compliance * row_pull - shifted,
        )
        weights, multipliers = kkt.solve(
            p, free, every_row, 1 / total + shared, signs, force, gap, slack
        )

        l1_terms = (dot(multipliers, p.sums)[:, None, None] * uneven_signs).sum(axis=0)
        parts = shares * weights[None] + part_compliance * (uneven_pull - l1_terms)
        values = dot(p.mix, p.exposures(weights))
        values += dot(p.sums, (self.signs * parts[None]).sum(axis=(1, 2)))
        # A row near its limit moves by its own equation. Else rounding would push it past it.
        values = jnp.where(
            row_compliance < 1,
            row_compliance * (row_pull + multipliers),
            values - row_gaps - elasticity * multipliers,
        )
        return jnp.append(parts, values), multipliers

    def split(self, values: Array) -> tuple[Array, Array]:
        """(parts, assets), and the rows' values."""
        parts, rows = jnp.split(values, [len(values) - self.program.n_rows])
        return parts.reshape(self.signs.shape[1:]), rows


def inward(values: Array) -> Array:
    """A row for each end of the box, signed so that positive points into it."""
    return jnp.atleast_2d(values) * jnp.array([[1], [-1]], values.dtype)
