import pytest

from booktape.runtime import logs
from support.recording import hurry


@pytest.fixture(autouse=True)
def quick_venue(monkeypatch):
    hurry(monkeypatch, "oxfun")


@pytest.fixture(autouse=True)
def usual_log_level():
    """`doctor` turns it down for the whole process."""
    logs.configure()
    yield
    logs.configure()
