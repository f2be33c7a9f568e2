import pytest

from tests.evaluation.tiny import skip_pages


@pytest.fixture
def no_pages(monkeypatch):
    skip_pages(monkeypatch)
