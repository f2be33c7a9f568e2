from tests.evaluation.tiny import skip_pages
from tests.surface import KEPT, surface


def test_no_released_name_argument_flag_or_key_has_gone(tmp_path, monkeypatch):
    skip_pages(monkeypatch)
    kept = set(KEPT.read_text().splitlines())
    assert "isv_xai.explain(2: k)" in kept
    assert sorted(kept - surface(tmp_path)) == []
