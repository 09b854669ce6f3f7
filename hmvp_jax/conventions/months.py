"""The names of the months, from the Unicode CLDR, in the languages that vendors export."""

from collections import defaultdict
from functools import cache

from hmvp_jax.conventions.vocabulary import plain

LANGUAGES = (
    "en_GB",
    "ca",
    "da",
    "de",
    "de_AT",
    "es",
    "fr",
    "id",
    "it",
    "nb",
    "nl",
    "pl",
    "pt",
    "ru",
    "sv",
    "tr",
)


def month_number(word: str) -> int | None:
    """For a whole name or an abbreviation, in plain lower case. "Market" is no month."""
    english = _months_in(LANGUAGES[:1])  # Loading all the others takes a tenth of a second.
    return english.get(word) or _months_in(LANGUAGES).get(word)


@cache
def _months_in(languages: tuple[str, ...]) -> dict[str, int]:
    from babel import Locale  # Most files have no month's name, so it is loaded late.

    meanings = defaultdict(set, mrz={3})  # As German spreadsheets write it.
    for language in languages:
        for by_width in Locale.parse(language).months.values():
            for month, name in (*by_width["wide"].items(), *by_width["abbreviated"].items()):
                word = plain(name).replace("’", " ").split()[-1].rstrip(".")
                for spelling in (word, word[:3]):
                    meanings[spelling].add(month)
    return {word: months.pop() for word, months in meanings.items() if len(months) == 1}
