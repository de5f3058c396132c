import pytest

from gpytorch_localgrid.io.tables import TableOptions, base, open_table, text


@pytest.fixture
def saved(tmp_path):
    """Opens text or bytes as a table."""

    def saved(content, **options):
        path = tmp_path / "survey.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, TableOptions(**options))

    return saved


@pytest.fixture
def small_pieces(monkeypatch):
    """A few rows then make several chunks and parts, and most lie beyond the sample."""
    monkeypatch.setattr(base, "CHUNK_ROWS", 3)
    monkeypatch.setattr(text, "_PART_ROWS", 5)
    monkeypatch.setattr(text, "_BLOCK_BYTES", 8)
