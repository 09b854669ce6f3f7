"""Match tickers that differ only in spelling, such as BRK-B, BRK.B and BRK/B UN."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from hmvp_jax.conventions.vocabulary import means

# An exchange before or after the ticker. A single letter could be a class of shares.
_EXCHANGE = re.compile(r"^[A-Z]+:|(?:[ .:][A-Z]{2})?(?i: equity)?$")


def respellings(labels: Iterable[str], assets: Sequence[str]) -> dict[str, str]:
    """The asset that each label stands for, where neither could be meant for any other."""
    given = set(labels)
    by_spelling = defaultdict(set)
    for asset in set(assets) - given:
        for with_exchange in (True, False):
            by_spelling[with_exchange, _spelling(asset, with_exchange)].add(asset)
    claims = defaultdict(list)
    for label in given.difference(assets):
        whole, bare = _spelling(label, True), _spelling(label, False)
        matches = by_spelling[True, whole] or by_spelling[True, bare] | by_spelling[False, whole]
        if len(matches) == 1 and bare and not means(label, "cash", "total", "asset"):
            claims[min(matches)].append(label)
    return {claimants[0]: asset for asset, claimants in claims.items() if len(claimants) == 1}


def lookalikes(label: str, assets: Iterable[str]) -> list[str]:
    """The assets that start with the same word, as other listings and classes of a share do."""
    return [asset for asset in assets if _first_word(asset) == _first_word(label)]


def _spelling(ticker: str, with_exchange: bool) -> str:
    ticker = ticker if with_exchange else _EXCHANGE.sub("", ticker)
    return re.sub(r"[\W_]", "", ticker).upper().lstrip("0")


def _first_word(ticker: str) -> str:
    return re.split(r"[\W_]", _EXCHANGE.sub("", ticker))[0].upper().lstrip("0")
