import pytest

from ..helpers.sizes import small_csv_blocks


@pytest.fixture
def small_blocks(monkeypatch):
    small_csv_blocks(monkeypatch)
