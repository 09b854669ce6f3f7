import pytest

import hmvp_jax as hmvp
from hmvp_jax.conventions.dates import is_date
from hmvp_jax.conventions.months import month_number
from hmvp_jax.conventions.vocabulary import plain

SPELLINGS = [
    "Jan January janv Jänner enero gennaio styczeń stycznia января янв Ocak",
    "Feb févr fév febbraio fevereiro lutego фев Şubat",
    "Mar Mrz Mär März mrt maart marzo марта Mart",
    "Apr avril abr kwi апреля Nisan",
    "May Mai maggio mei maj мая май Mayıs",
    "Jun juin giu czerwca июн Haz",
    "Jul juil juillet luglio lip июля Tem",
    "Aug août aoû ago sierpnia авг Ağu",
    "Sep Sept set settembre wrz сент сен Eylül",
    "Oct Okt out ott paź окт Eki",
    "Nov listopada нояб ноя Kas",
    "Dec déc Dez dic grudnia дек Aralık",
]


@pytest.mark.parametrize(("month", "words"), list(enumerate(SPELLINGS, 1)))
def test_names_and_abbreviations(month, words):
    assert {word: month_number(plain(word)) for word in words.split()} == dict.fromkeys(
        words.split(), month
    )


@pytest.mark.parametrize("name", ["ENER07", "Decile 10", "Market 01", "Junk 2025", "NOVO 12"])
def test_a_name_that_only_starts_like_a_month_is_no_date(name):
    assert not is_date(name, bare_numbers=False)


def test_such_names_are_assets():
    returns = hmvp.simulate_market(12, 120).returns
    returns.columns = [f"ENER{k:02}" for k in range(1, 13)]
    assert hmvp.estimate_covariance(returns).labels == tuple(returns)
