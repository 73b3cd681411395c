import pytest

from booktape import logs
from support.monitored import monitored, simulated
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


@pytest.fixture
def rig(root):
    """A healthy recorder of AAA and BBB."""
    with monitored(root, simulated("AAA", "BBB")) as rig:
        rig.until_healthy()
        yield rig
