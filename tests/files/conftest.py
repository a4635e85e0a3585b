import pytest


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="export.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return tmp_path / name

    return save
