"""A bucket outside us-east-1, on a loopback server that redirects as S3 does."""

import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from booktape_storage.errors import BooktapeError
from booktape_storage.files import s3
from booktape_storage.files.roots import Root

REGIONS = {"paris": "eu-west-3", "tokyo": "ap-northeast-1", "virginia": "us-east-1"}


class Buckets(BaseHTTPRequestHandler):
    """Every key holds its bucket's name."""

    def do_HEAD(self):
        bucket = self.path.split("/")[1]
        signature, region = self.headers["Authorization"], REGIONS.get(bucket)
        if signature is None:
            self.server.unsigned.append(bucket)
        self.send_response(404 if region is None else 200 if f"/{region}/s3/" in (signature or "") else 301)
        if region:
            self.send_header("x-amz-bucket-region", region)
        self.send_header("Content-Length", str(len(bucket)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(bucket.encode())

    do_GET = do_HEAD

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Buckets) as server:
        server.unsigned = []
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        settings = {
            "ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
            "ACCESS_KEY_ID": "key",
            "SECRET_ACCESS_KEY": "secret",
            "EC2_METADATA_DISABLED": "true",
            "CONFIG_FILE": os.devnull,
            "SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name, value in settings.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        monkeypatch.setattr(s3, "_regions", {})
        yield server
        server.shutdown()


def test_each_buckets_region_is_found_once(server):
    for bucket in [*REGIONS, *REGIONS]:
        assert Root(f"s3://{bucket}/prefix").read_bytes("file") == bucket.encode()

    assert server.unsigned == ["paris", "tokyo"]


def test_a_bucket_that_does_not_exist_holds_no_file(server):
    assert Root("s3://absent/prefix").read_bytes("file") is None


def test_a_region_that_is_set_is_used_and_a_wrong_one_is_named_as_the_cause(server, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "eu-west-3")

    assert Root("s3://paris").read_bytes("file") == b"paris"
    with pytest.raises(BooktapeError, match=r"another region\. Set AWS_REGION"):
        Root("s3://tokyo").read_bytes("file")
    assert server.unsigned == []
