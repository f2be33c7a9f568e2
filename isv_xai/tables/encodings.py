"""Bytes to text: Unicode by its marks, and a Windows code page by the words that it gives."""

import codecs
import re
import unicodedata
from contextlib import suppress
from itertools import islice, pairwise

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, warn

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Each code page, commonest first, with the letters past ASCII of the languages that are written in it.
CODE_PAGES = {
    "cp1252": "àâçéèêëîïôœùûüÿ äöüßé áéíñóúü áàâãçéêíóôõú àèéìòù àçéèíïóòúü åäöé åæøé áðéíóúýþæö",
    "cp1250": "ąćęłńóśźż áčďéěíňóřšťúůýž áäčďéíľňóôšťúýž áéíóöőúüű čćđšž ăâîşţ",
    "cp1254": "âçğ\u0131îöşü\u0307",
    "cp1257": "ąčęėįšųūž āčēģīķļņšūž äöõüšž",
    "cp1251": "",
    "cp1253": "",
    "cp1255": "",
    "cp1256": "",
}
WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
PUNCTUATION = re.compile("[\xa0\u2018\u2019\u2014\xb4“”„«»–…·•°ºª€®™²§]|^[¡¿]")
SAMPLE_WORDS = 2000


def decode_text(path: PathLike, raw: bytes, encoding: str | None) -> str:
    """A file's text. Its byte-order mark decides, then `encoding`, UTF-8, and the likeliest code page."""
    stated = _marked_encoding(raw) or encoding
    try:
        return raw.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        if not stated and (page := _code_page(path, raw)):
            return raw.decode(page)
        line = len(re.findall(rb"\r\n?|\n", raw[: error.start])) + 1
        raise IsvError(
            f"{path}, line {line}: byte 0x{error.object[error.start]:02x} is not {stated or 'utf-8'} text. "
            "Save the file as UTF-8, or name its encoding, such as cp1252 or cp1250."
        ) from error
    except (LookupError, UnicodeError) as error:
        raise IsvError(f"{encoding!r} is not a text encoding. Try utf-8, cp1252 or cp1250.") from error


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero byte beside each Latin letter.
    even, odd = raw[:200:2], raw[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def _code_page(path: PathLike, raw: bytes) -> str | None:
    """The likeliest code page under which every word looks like one, with a warning if in doubt."""
    if b"\0" in raw:
        return None
    foreign = (word[0] for word in WORD.finditer(raw) if not word[0].isascii())
    sample = list(dict.fromkeys(islice(foreign, SAMPLE_WORDS)))
    readings: dict[tuple[str, ...], list[str]] = {}
    for page in CODE_PAGES:
        with suppress(UnicodeDecodeError):
            raw.decode(page)
            words = tuple(word.decode(page) for word in sample)
            if all(_is_word(part) for word in words for part in PUNCTUATION.split(word)):
                readings.setdefault(words, []).append(page)
    if not readings:
        return None
    likely = [words for words, pages in readings.items() if _in_one_language(words, pages)] or list(readings)
    best = likely[0]
    page, rivals = readings[best][0], [words for words in likely if words != best]
    if rivals:
        ours, theirs = next(pair for pair in zip(best, rivals[0], strict=True) if pair[0] != pair[1])
        remedy = f"If that should be {theirs[:40]!r}, name the encoding {readings[rivals[0]][0]}."
    else:
        ours, remedy = best[0], "If that is wrong, name its encoding."
    # Mac and DOS text can pass for another alphabet, so only plain Western text goes unmentioned.
    if rivals or page != "cp1252":
        warn(f"{path} is not UTF-8. It is read as {page}, which gives {ours[:40]!r}. {remedy}")
    return page


def _is_word(text: str) -> bool:
    """A wrong code page puts signs, capitals or another script in the middle of words."""
    if not any(map(str.isalpha, text)):
        return len(text) < 2 and text.isprintable()
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in text}
    if not text.isalpha() or len(scripts) > 1 or "ς" in text[:-1]:
        return False
    if scripts == {"LATIN"} and len(text) > 3 and not any(map(str.isascii, text)):
        return False
    return not any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairwise(text))


def _in_one_language(words: tuple[str, ...], pages: list[str]) -> bool:
    letters = {c for c in PUNCTUATION.sub("", "".join(words)).lower() if c.isalpha() and not c.isascii()}
    alphabets = [alphabet for page in pages for alphabet in CODE_PAGES[page].split()]
    return not alphabets or any(letters <= set(alphabet) for alphabet in alphabets)
