import os
from pathlib import Path

import pytest

from support.guard import loopback_only

loopback_only.install()
# Processes that tests start get the same guard, through sitecustomize.
os.environ["PYTHONPATH"] = str(Path(loopback_only.__file__).parent)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for name in [name for name in os.environ if name.lower().endswith("_proxy") or name == "NOTIFY_SOCKET"]:
    del os.environ[name]


@pytest.fixture
def root(tmp_path):
    """A data folder that does not exist yet."""
    return tmp_path / "data"
