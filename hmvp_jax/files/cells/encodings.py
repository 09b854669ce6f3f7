"""From the bytes of a text file to its text."""

import re
import unicodedata

from hmvp_jax.conventions.vocabulary import WORDS, means
from hmvp_jax.errors import InputError

PADDING = " \t\r\n\xa0\u200b\ufeff\x1a"
_STRAY_BYTE = "[\udc80-\udcff]"
_SAMPLE_BYTES = 100_000
_CODE_PAGES = "gb18030", "cp932", "cp949", "cp950", "cp1251"
# In cp1250 these are letters such as ł, ą and ś. In cp1252 they are signs, out of place in a word.
_EASTERN_LETTER = re.compile(
    rb"[A-Za-z\xc0-\xff][\xb3\xb9\xbe\xbf\x9d\x9f][A-Za-z\xc0-\xff]"
    rb"|[\xa3\xa5\xaf\xbc\x8d\x8f][a-z\xb9\xe0-\xff]{3}|[\x8c\x9c](?![uiU])[A-Za-z]"
    rb"|[A-Z][\xa3\xa5\xaf][A-Z]"
)


def normalised(name: str) -> str:
    """As a cell of a text file is: with accents composed, and without padding."""
    return unicodedata.normalize("NFC", name).strip(PADDING)


def decode(content: bytes) -> str:
    if content.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encoding = "utf-32"
    elif content.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    elif content[:200].count(0) > len(content[:200]) / 3:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _decode_legacy(content)
    markup = text.lstrip()[:5].lower() in ("<!doc", "<html", "<?xml", "%pdf-")
    if markup or "\0" in text.rstrip("\0"):
        raise InputError("this is not a CSV, Excel or Parquet file.")
    return unicodedata.normalize("NFC", text.rstrip("\0"))


def _decode_legacy(content: bytes) -> str:
    """Known headings are the best evidence. Lone stray bytes are nearly always Western accents."""
    lines = [line for line in content[:_SAMPLE_BYTES].splitlines() if not line.isascii()]
    hits = {page: _known_words(b"\n".join(lines[:20]), page) for page in _CODE_PAGES}
    if max(hits.values()):
        return content.decode(max(hits, key=hits.__getitem__), errors="replace")
    text, sample = content.decode("utf-8-sig", errors="surrogateescape"), b"\n".join(lines)
    strays = "".join(re.findall(f"{_STRAY_BYTE}+", text[:_SAMPLE_BYTES]))
    in_runs = "".join(re.findall(f"{_STRAY_BYTE}{{3,}}", text[:_SAMPLE_BYTES]))
    if 2 * len(in_runs) <= len(strays) and _EASTERN_LETTER.search(sample):
        return content.decode("cp1250", errors="replace")
    if in_runs:
        import charset_normalizer  # Slow to import, and seldom needed.

        if guess := charset_normalizer.from_bytes(sample).best():
            return content.decode(guess.encoding, errors="replace")
    return re.sub(
        _STRAY_BYTE,
        lambda m: m[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        text,
    )


def _known_words(sample: bytes, page: str) -> int:
    cells = re.split("[\n\t;|,]", sample.decode(page, errors="replace"))[:200]
    foreign = [cell for cell in cells if len(cell) > 1 and not re.search("[A-Za-z\ufffd]", cell)]
    return sum(not cell.isascii() and means(cell, *WORDS) for cell in foreign)
