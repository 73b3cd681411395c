"""`--out -`."""

import json

import pytest

from support.captures import SECOND, T0
from support.commands import booktape
from support.exported import export, small_market


@pytest.fixture
def market(root, tmp_path, monkeypatch):
    """Afterwards, the current and the temporary folder must be empty."""
    (empty := tmp_path / "empty").mkdir()
    monkeypatch.chdir(empty)
    monkeypatch.setattr("tempfile.tempdir", str(empty))
    yield small_market(root)
    assert not list(empty.iterdir())


def to_stdout(root, market, name, *options, code=0):
    return booktape("export", market, "--format", name, "--data", root, "--out", "-", *options, code=code)


@pytest.mark.parametrize(
    ("name", "suffix", "options"),
    [
        ("tardis", "csv", []),
        ("snapshots", "csv", []),
        ("capture", "jsonl", []),
        ("hftbacktest", "npz", []),
        ("bars", "parquet", ["--suffix", "parquet"]),
    ],
)
def test_stdout_holds_the_file_and_stderr_the_summary(root, market, tmp_path, name, suffix, options):
    (written,) = export(root, market, name, file := tmp_path / f"x.{suffix}")["files"]

    result = to_stdout(root, market, name, "--json", *options)

    assert result.stdout_bytes == file.read_bytes()
    assert json.loads(result.stderr)["files"] == [{**written, "path": "-"}]


def test_the_report_goes_to_stdout(root, market):
    page = booktape("report", "--data", root, "--out", "-").stdout.strip().lower()

    assert page.startswith("<!doctype html>") and page.endswith("</html>") and market.lower() in page


def test_several_files_are_refused(root, market):
    small_market(root, "ETHUSDT", start=T0 + 5 * SECOND)

    result = to_stdout(root, "binance:*", "tardis", code=2)

    assert "Name one market" in result.stderr and not result.stdout
    assert "--suffix here may be" in to_stdout(root, market, "tardis", "--suffix", "npz", code=2).stderr
    pytest.importorskip("nautilus_trader", reason="needs `make extras`")
    assert "Give --out a folder" in to_stdout(root, market, "nautilus", code=2).stderr


def test_a_terminal_gets_only_text_with_control_characters_spelled_out(root, market, monkeypatch):
    odd = small_market(root, "A\x1bB", start=T0 + 5 * SECOND)
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda _: True, raising=False)

    for name, *options in (["hftbacktest"], ["tardis", "--suffix", "csv.gz"]):
        result = to_stdout(root, market, name, *options, code=2)
        assert "Redirect it" in result.stderr and not result.stdout
    assert "binance,A\\x1bB," in to_stdout(root, odd, "tardis").stdout
