"""A program with no kinks, and no inequality but a box.

Each weight is split at its anchors into parts, on each of which the tolls are linear. Each row
gets a variable for its value. Eliminating these variables leaves ``newton_step``.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.portfolio.qp.newton import newton_step
from hmvp_jax.portfolio.qp.program import Program


class Boxed(NamedTuple):
    """The variables are every asset's lowest part, then each next part, then the rows' values."""

    program: Program
    box: Array  # (2, variables): the lower and the upper ends.
    signs: Array  # (anchors, parts, assets): the side of each anchor that a part lies on.
    offsets: Array  # Each anchor's distance, less the signed sum of the parts.

    @classmethod
    def of(cls, p: Program) -> Self:
        # A weight that is split where nothing is charged would have no best split.
        limited = dot(jnp.isfinite(p.row_upper).astype(p.sums.dtype), p.sums) > 0
        anchors = jnp.clip(p.anchors, p.lower, p.upper)
        anchors = jnp.where((p.tolls > 0) | limited[:, None], anchors, p.upper)
        splits = jnp.sort(anchors, axis=0) if len(anchors) > 1 else anchors
        ends = jnp.concatenate([splits, p.upper[None]])
        widths = jnp.where(ends[1:] > splits, ends[1:] - splits, 0)
        lower = jnp.concatenate([p.lower, jnp.zeros_like(widths).ravel(), p.row_lower])
        upper = jnp.concatenate([ends[0], widths.ravel(), p.row_upper])
        starts = jnp.concatenate([jnp.full_like(p.lower, -jnp.inf)[None], splits])
        signs = jnp.where(starts >= anchors[:, None], 1, -1).astype(lower.dtype)
        inside = jnp.clip(0, p.lower, ends[0])
        offsets = (jnp.abs(inside - p.anchors) + inside).sum(axis=1)
        return cls(p, jnp.stack([lower, upper]), signs, offsets)

    @property
    def movable(self) -> Array:
        return self.box[0] < self.box[1]

    @property
    def walls(self) -> Array:
        """The ends to keep clear of."""
        return jnp.isfinite(self.box) & self.movable

    @property
    def elasticity(self) -> float:
        return 0.0 if self.program.barrier is None else self.program.eps**0.6

    @property
    def strength(self) -> Array:
        """The multiplier up to which a row does not ``stretch``."""
        return 4 * self.program.size

    def weights(self, variables: Array) -> Array:
        return self.split(variables)[0].sum(axis=0)

    def clearances(self, variables: Array) -> Array:
        return jnp.where(self.walls, inward(variables - self.box), 0)

    def stretch(self, multipliers: Array) -> Array:
        """How far each row yields. Under a barrier, one does once its multiplier is large.

        Limits can leave no room, as ten caps of 10% do. A barrier then has no optimum otherwise.
        """
        return self.elasticity * (
            multipliers - jnp.clip(multipliers, -self.strength, self.strength)
        )

    def row_gaps(self, variables: Array) -> Array:
        """Each row's variable, less the value that it stands for."""
        p, (parts, values) = self.program, self.split(variables)
        distances = self.offsets + (self.signs * parts).sum(axis=(1, 2))
        return values - dot(p.rows, parts.sum(axis=0)) - dot(p.sums, distances)

    def slopes(self, variables: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient in the variables, without the box."""
        p = self.program
        tolls = (p.all_tolls(multipliers)[:, None] * self.signs).sum(axis=0)
        return jnp.append(p.gradient(self.weights(variables), multipliers) + tolls, -multipliers)

    def respond(
        self, at: Array, stiffness: Array, pull: Array, row_gaps: Array
    ) -> tuple[Array, Array]:
        """Solve ``stiffness * move = pull - change in slope``, while the moves close the gaps.

        The multipliers are ``at`` these values. An asset's parts move as one, in proportion to how
        easily each gives. They also shift among themselves, which changes only the distances.
        """
        p = self.program
        give = jnp.where(self.movable, 1 / jnp.maximum(stiffness, p.eps**2), 0)
        (part_give, row_give), (part_pull, row_pull) = self.split(give), self.split(pull)
        free = part_give.sum(axis=0) > 0
        total = jnp.where(free, part_give.sum(axis=0), 1)
        shares = part_give / total

        def deviations(values: Array) -> Array:
            # Taken in pairs, they stay exact when one part has nearly the whole share.
            return (shares * (values[..., None, :] - values[..., None, :, :])).sum(axis=-2)

        uneven_pull, uneven_signs = deviations(part_pull), deviations(self.signs)
        yielding = part_give * uneven_signs
        coupling = (yielding[:, None] * uneven_signs).sum(axis=(2, 3))
        elasticity = self.elasticity * (jnp.abs(at) > self.strength).astype(at.dtype)
        slack = jnp.diag(row_give + elasticity) + dot(dot(p.sums, coupling), p.sums.T)
        shifted = dot(p.sums, (yielding * uneven_pull).sum(axis=(1, 2)))
        rows, every_row = p.row_slopes((shares * self.signs).sum(axis=1)), row_give >= 0
        force, gap = (shares * part_pull).sum(axis=0), row_gaps + row_give * row_pull - shifted
        weights, multipliers = newton_step(p, rows, free, every_row, force, gap, 1 / total, slack)

        tolls = (dot(multipliers, p.sums)[:, None, None] * uneven_signs).sum(axis=0)
        parts = shares * weights + part_give * (uneven_pull - tolls)
        values = dot(p.rows, weights) + dot(p.sums, (self.signs * parts).sum(axis=(1, 2)))
        # A row near its limit moves by its own equation. Else rounding would push it into the wall.
        values = jnp.where(
            row_give < 1,
            row_give * (row_pull + multipliers),
            values - row_gaps - elasticity * multipliers,
        )
        return jnp.append(parts, values), multipliers

    def split(self, values: Array) -> tuple[Array, Array]:
        """(parts, assets), and the rows' values."""
        parts, rows = jnp.split(values, [len(values) - len(self.program.rows)])
        return parts.reshape(self.signs.shape[1:]), rows


def inward(values: Array) -> Array:
    """Sign a (2, variables) array so that positive points into the box from either end."""
    return values * jnp.array([[1], [-1]], values.dtype)
