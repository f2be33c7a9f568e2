import pytest

from isv_xai import IsvError, IsvWarning
from isv_xai.tables.encodings import decode_text

pytestmark = pytest.mark.filterwarnings("error::isv_xai.IsvWarning")


@pytest.mark.parametrize("text", ["Chloé;Zoé", "Grüne;Köln", "ÖVP;SPÖ", "l\u2019Écologie;km²;3 €"])
def test_western_windows_text_needs_no_mention(text):
    assert decode_text("t", text.encode("cp1252"), None) == text


@pytest.mark.parametrize(
    ("text", "page"),
    [
        ("Łódź;Wrocław", "cp1250"),
        ("Ústí;Přerov;Děčín", "cp1250"),
        ("Київ;Львів", "cp1251"),
        ("Αθήνα", "cp1253"),
    ],
)
def test_another_code_page_is_recognised_and_announced(text, page):
    with pytest.warns(IsvWarning, match=f"read as {page}"):
        assert decode_text("t", text.encode(page), None) == text


def test_a_word_with_two_readings_shows_both_until_the_encoding_is_named():
    raw = "Gdańsk".encode("cp1250")
    with pytest.warns(IsvWarning, match="'Gdañsk'. If that should be 'Gdańsk', name the encoding cp1250"):
        decode_text("t", raw, None)
    assert decode_text("t", raw, "cp1250") == "Gdańsk"


@pytest.mark.parametrize("last", ["Zoé".encode("cp850"), "東京".encode("cp932"), "Zoé".encode() + b";Zo\xe9"])
def test_bytes_that_spell_no_words_are_refused(last):
    with pytest.raises(IsvError, match=r"t, line 2: byte 0x.. is not utf-8 text.*name its encoding"):
        decode_text("t", b"name\r\n" + last, None)


def test_an_unknown_encoding_is_refused():
    with pytest.raises(IsvError, match="not a text encoding"):
        decode_text("t", b"name", "klingon")
