import pytest

from support import stormy
from support.oracle import Oracle


@pytest.fixture(scope="session")
def stormy_root(tmp_path_factory):
    """Shared between tests: copy it before changing it."""
    return stormy.record(tmp_path_factory.mktemp("stormy") / "data")


@pytest.fixture(scope="session")
def oracle(stormy_root):
    return Oracle(stormy_root, stormy.MARKET)
