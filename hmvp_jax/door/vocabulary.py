"""What column headings and month names mean, in the languages that vendors export."""

import re
import unicodedata

_WORDS = {
    "adjusted": """adjclose adjustedclose adjusted closeadj closeadjusted adjcloseprice adjprice
        adjustedprice adjustedcloseprice adjustedclosingprice adjschluss cierreajustado
        clotureajustee coursdeclotureajuste fechamentoajustado chiusuraaggiustata 调整后收盘价
        調整後終値 수정종가""",
    "close": """close closelast closeprice closingprice closing last lastprice pxlast schluss
        schlusskurs zuletzt dernier cloture fermeture cierre ultimo fechamento chiusura zamkniecie
        ostatnio slot slotkoers laatste senaste stangning kapanis simdi 收盘 收盘价 終値 종가
        закрытие""",
    "price": "price prices nav kurs preis prix cours precio preco prezzo koers cena цена value",
    "return": "return returns ret totalreturn rendite rendement rendimiento retorno",
    "volume": """volume vol volumen wolumen volum volym adjvolume totalvolume turnover umsatz stuck
        stucke obrot hac объем 成交量 交易量 出来高 거래량""",
    "other": """open high low adjopen adjhigh adjlow openprice highprice lowprice prevclose change
        chg changepercent pctchange dividend dividends dividendamount divcash stocksplits
        splitcoefficient splitfactor splitratio exdividend capitalgains openint openinterest vwap
        marketcap bid ask trades per eroffnung eroffn erster hoch tief hochst tiefst ouverture ouv
        plushaut plusbas haut bas variation var apertura abertura maximo minimo maxima minima
        massimo minimo max min otwarcie najwyzszy najnizszy zmiana откр макс мин изм 开盘 开盘价
        最高 最低 最高价 最低价 高 低 涨跌幅 始値 高値 安値 시가 고가 저가""",
    "date": """date dates datetime timestamp time day month year period tradedate tradingdate
        pricedate observationdate caldt yyyymm yyyymmdd datum fecha data tarih dato дата 日期 日付
        날짜""",
    "asset": """symbol symbols ticker tickers tic asset assets name stock security instrument code
        id isin ric permno fund company symbole simbolo activo ativo titel wertpapier 代码""",
    "total": "total totals sum average summe gesamt somme totale",
    "group": "sector sectors gicssector group industry sektor secteur setor settore branche",
    "lower": "lower min minimum floor minweight",
    "upper": "upper max maximum cap limit maxweight",
    "amount": "weight weights previous expectedreturn expectedreturns mean mu gewicht poids peso",
}
WORDS = {meaning: frozenset(words.split()) for meaning, words in _WORDS.items()}
PRICE_FIELDS = ("adjusted", "close", "price", "return")  # In order of preference.
FIELDS = (*PRICE_FIELDS, "volume", "other")

_MONTHS = (
    "jan ene gen sty янв oca",
    "feb fev lut фев sub",
    "mar mrz mrt maa мар",
    "apr avr abr kwi апр nis",
    "may mai mag mei maj мая май",
    "jun juin giu cze июн haz",
    "jul juil lug lip июл tem",
    "aug aou ago sie авг agu",
    "sep set wrz сен eyl",
    "oct okt out ott paz окт eki",
    "nov lis ноя kas",
    "dec dez dic gru дек ara",
)
_MONTH_OF = {start: month for month, starts in enumerate(_MONTHS, 1) for start in starts.split()}


def plain(text: str) -> str:
    """Lower case, without accents on Latin letters."""
    letters = (unicodedata.normalize("NFD", c)[0] if c < "\u0250" else c for c in text.lower())
    return "".join(letters).replace("ı", "i").replace("ё", "е")


def means(heading: str, *meanings: str) -> bool:
    word = re.sub(r"\(.*?\)|\[.*?\]|^\d\. |[\W_]", "", plain(heading))
    return any(word in WORDS[meaning] for meaning in meanings)


def month_number(word: str) -> int | None:
    return _MONTH_OF.get(word[:4]) or _MONTH_OF.get(word[:3])
