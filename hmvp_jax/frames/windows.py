"""From a batch of windows of returns to one array, with the assets in one order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hmvp_jax.backend.compat import is_concrete
from hmvp_jax.errors import InputError, Labels, listing
from hmvp_jax.frames.axes import Axes, Names
from hmvp_jax.frames.convert import Table, as_table, float_dtype
from hmvp_jax.frames.history import as_history, check_size


class Windows(NamedTuple):
    values: Any  # (batch, periods, assets).
    names: Names


def is_batch(returns: Any) -> bool:
    """Whether it has three axes, or is a list or a dict of tables."""
    if isinstance(returns, Mapping | list | tuple):
        first = next(iter(returns.values() if isinstance(returns, Mapping) else returns), None)
        return (
            np.ndim(first) if isinstance(first, list) else len(getattr(first, "shape", ()))
        ) == 2
    return len(getattr(returns, "shape", ())) == 3


def as_windows(returns: Any) -> Windows:
    if isinstance(returns, Mapping):
        return _joined(list(returns.values()), tuple(returns))
    if isinstance(returns, list | tuple):
        return _joined(returns, None)
    values = as_table("returns", returns).values
    check_size(values.shape[1:])
    if values.shape[0] == 0:
        raise InputError("The batch of windows is empty.")
    if not is_concrete(values):
        return Windows(values.astype(float_dtype(values)), Names())
    values = np.asarray(values, float_dtype(values))
    for k, window in enumerate(values):
        as_history(window, f"returns[{k}]")
    return Windows(values, Names())


def _joined(tables: Any, keys: Labels) -> Windows:
    """The first table with labels sets the order of the assets."""
    called = [f"returns[{key!r}]" for key in keys or range(len(tables))]
    histories = list(map(as_history, tables, called))
    axes = Axes(asset=next((history.assets for history in histories if history.assets), None))
    aligned = [
        axes.align(name, Table(history.values, (None, history.assets)), "asset")
        for name, history in zip(called, histories, strict=True)
    ]
    if len(shapes := {window.shape for window in aligned}) > 1:
        raise InputError(
            f"The windows must have one shape, not {listing(sorted(shapes), 3)}. "
            "Fill the shorter ones up with NaN."
        )
    stack = np.stack if is_concrete(aligned) else jnp.stack
    return Windows(stack(aligned), Names(axes["asset"], portfolios=keys))
