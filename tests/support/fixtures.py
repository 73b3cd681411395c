"""Fixtures that tests in several folders use: shared recordings, and a bucket on the S3 server."""

import ipaddress
import os
import uuid
from urllib.parse import urlsplit

import pytest
from pyarrow import fs

from support import stormy
from support.captures import real_capture
from support.commands import booktape
from support.monitored import monitored, simulated
from support.oracle import Oracle
from support.recording import hurry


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
    monkeypatch.setattr("booktape.exports.market_events.EVENTS_AT_ONCE", 150)


_KEYS = {"access_key": "booktape", "secret_key": "booktape-tests", "region": "us-east-1"}


@pytest.fixture(scope="session")
def s3_endpoint():
    if not (endpoint := os.environ.get("BOOKTAPE_TEST_S3")):
        pytest.skip("there is no S3 server; run the tests as `.ci/s3-server make test`")
    # Arrow's client connects in C++, where the suite's guard does not see it.
    if not ipaddress.ip_address(urlsplit(endpoint).hostname).is_loopback:
        pytest.fail(f"BOOKTAPE_TEST_S3 must be on loopback, not {endpoint}")
    return endpoint


@pytest.fixture(scope="session")
def _bucket(s3_endpoint):
    name = f"tests-{uuid.uuid4().hex[:8]}"
    with pytest.MonkeyPatch.context() as patch:
        _use(patch, s3_endpoint)
        fs.S3FileSystem(endpoint_override=s3_endpoint, allow_bucket_creation=True, **_KEYS).create_dir(name)
    return name


@pytest.fixture
def bucket(s3_endpoint, _bucket, monkeypatch):
    """An s3:// prefix that holds nothing, with the environment set up to reach it."""
    _use(monkeypatch, s3_endpoint)
    return f"s3://{_bucket}/{uuid.uuid4().hex[:8]}"


def _use(patch, endpoint):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        patch.delenv(name)
    settings = {
        "ENDPOINT_URL": endpoint,
        "ACCESS_KEY_ID": _KEYS["access_key"],
        "SECRET_ACCESS_KEY": _KEYS["secret_key"],
        "REGION": _KEYS["region"],
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }
    for name, value in settings.items():
        patch.setenv(f"AWS_{name}", value)


@pytest.fixture
def rig(root, monkeypatch):
    """A healthy recorder of AAA and BBB."""
    hurry(monkeypatch, "oxfun")
    with monitored(root, simulated("AAA", "BBB")) as rig:
        rig.until_healthy()
        yield rig
