"""A mistyped destination is refused before anything is written or pruned."""

import pytest

from support.commands import booktape
from support.sites import files_of, recorded

COMMANDS = (
    ("archive", "book/a", "--journal", "--prune"),
    ("merge", "b", "book/a", "--out"),
    ("build", "--data", "book/a", "--out"),
)
ADVICE = {
    "": "not a data folder",
    " ": "not a data folder",
    "s3:/ticks/archive": "s3://bucket/prefix",
    "s3:ticks": "s3://bucket/prefix",
    "s3//ticks": "s3://bucket/prefix",
    "gs:/ticks": "s3://bucket/prefix",
    "s3://ticks//archive": "s3://bucket/prefix",
    "s3://ticks/../archive": "s3://bucket/prefix",
    "book/a/trades": "of its own",
    "book/a/.staging": "of its own",
    "link/old": "of its own",
    ".": "of its own",
}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_an_empty_mistyped_or_nested_destination_changes_nothing(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    # Should an address get through, it leads nowhere.
    for name in ("ENDPOINT_URL", "ENDPOINT_URL_S3"):
        monkeypatch.setenv(f"AWS_{name}", "http://127.0.0.1:1")
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "REGION"):
        monkeypatch.setenv(f"AWS_{name}", "unused")
    (tmp_path / "book").mkdir()
    (tmp_path / "link").symlink_to(recorded(tmp_path / "book/a", 5))
    recorded(tmp_path / "b", 5, seed=2)
    before = files_of(tmp_path, "*")
    for destination, advice in ADVICE.items():
        assert advice in booktape(*command, destination, code=2).stderr, destination
    assert files_of(tmp_path, "*") == before
    booktape(*command, "book/a-beside")
    assert files_of(tmp_path / "book/a-beside")
