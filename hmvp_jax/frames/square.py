"""Square tables, whose rows must name what their columns do."""

from typing import Any

from hmvp_jax.checks import check_shape
from hmvp_jax.errors import InputError, Labels
from hmvp_jax.frames.axes import Axes, check_unique, meaningful
from hmvp_jax.frames.convert import Table, float_dtype


def as_matrix(name: str, value: Any, kind: str = "asset") -> tuple[Any, Labels]:
    """A square array of floats, with its rows in the order of its columns, and their labels."""
    axes = Axes()
    matrix, labels = axes.table(name, value, kind)
    rows, columns = labels if matrix.ndim == 2 else (None, None)
    columns = columns or axes[kind]
    if rows and not meaningful(columns) and set(rows) != set(columns or ()):
        columns = meaningful(rows) or columns
    if columns:
        table = Table(matrix, (rows, None))
        matrix = Axes(**{kind: columns}).align(name, table, kind, "column")
    check_unique(f"`{name}`", columns or ())
    size = matrix.shape[-1] if matrix.ndim else 1
    meaning = "as many rows as columns. For a batch, use `min_variance_batch`"
    check_shape(name, matrix, (size, size), meaning)
    if size == 0 and kind == "asset":
        raise InputError("The covariance has no assets.")
    return matrix.astype(float_dtype(matrix), copy=False), columns
