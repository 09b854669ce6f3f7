"""Align labelled arguments, such as a pandas Series or a dict, without importing pandas."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmvp_jax.errors import HmvpWarning, InputError, Labels, listing


def column_labels(table: Any) -> Labels:
    """A DataFrame's column names, or None for a plain array."""
    if not hasattr(table, "columns"):
        return None
    check_unique("The table", labels := tuple(table.columns))
    return labels


def check_unique(what: str, labels: Sequence[Any]) -> None:
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"{what} names {listing(repeated)} more than once. Keep one of each.")


def positions(what: str, given: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    """Where each wanted label is among those given. The two sets must be equal."""
    check_unique(what, given)
    place, known = {label: i for i, label in enumerate(given)}, set(wanted)
    problems = []
    if missing := [label for label in wanted if label not in place]:
        problems.append(f"lacks {listing(missing)}")
    if extra := [label for label in given if label not in known]:
        problems.append(f"names unknown {listing(extra)}")
    if problems:
        raise InputError(f"{what} must name the same assets, but it {' and '.join(problems)}.")
    return [place[label] for label in wanted]


def align(name: str, value: Any, labels: Labels) -> Any:
    """``value`` with its last axis in the order of ``labels``, if it has labels of its own."""
    if isinstance(value, Mapping):
        given, values = list(value), np.array(list(value.values())).T
    elif hasattr(value, "axes"):
        given, values = list(value.axes[-1]), np.asarray(value)
    else:
        return value
    if given == list(range(len(given))) and (labels is None or set(given) != set(labels)):
        return values
    if labels is None:
        message = f"`{name}` has labels but the covariance has none, so its order is used as it is."
        warnings.warn(message, HmvpWarning, stacklevel=4)
        return values
    return values[..., positions(f"`{name}`", given, labels)]
