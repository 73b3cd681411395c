import pytest

from support import stormy
from support.captures import real_capture
from support.commands import booktape
from support.oracle import Oracle


@pytest.fixture(scope="session")
def stormy_root(tmp_path_factory):
    """Shared between tests: copy it before changing it."""
    return stormy.record(tmp_path_factory.mktemp("stormy") / "data")


@pytest.fixture(scope="session")
def oracle(stormy_root):
    return Oracle(stormy_root, stormy.MARKET)


@pytest.fixture(scope="session")
def real_root(tmp_path_factory):
    """Four Binance futures markets, for half a minute."""
    root = tmp_path_factory.mktemp("real") / "data"
    booktape("import", real_capture("binance_usdm/alts_20210722"), "--venue", "binance-usdm", "--data", root)
    return root


@pytest.fixture
def in_pieces(monkeypatch):
    """As a long export goes: in many tasks, of several batches each."""
    monkeypatch.setattr("booktape.exports.job.PIECE_BYTES", 12_000)
    monkeypatch.setattr("booktape.exports.feed.EVENTS_AT_ONCE", 150)
