import ipaddress
import os
import uuid
from urllib.parse import urlsplit

import pytest
from pyarrow import fs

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
