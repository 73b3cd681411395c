"""Small files that unpack to more than an import can hold."""

import gzip
import json
import lzma

import pytest

from support import naive
from support.captures import T0, BinanceScript
from support.commands import booktape, booktape_capped

CAPTURE = json.dumps({"t": T0, "kind": "idle"}) + "\n"
COLLECTOR = f"{T0} {{}}\n"
TARDIS = "exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount\n"
ROW = f"binance,A,{T0 // 1000},{T0 // 1000},true,bid,1,1\n"


def test_a_line_of_20_gb_is_refused_within_little_memory_and_time(root, tmp_path):
    path = tmp_path / "huge.gz"
    path.write_bytes(gzip.compress(CAPTURE.encode()) + gzip.compress(b"x" * 20_000_000) * 1000)
    said = booktape_capped("import", path, "--venue", "binance", "--data", root, code=1).stderr
    path.unlink()

    assert "line 2" in said and "32 MB" in said and "--max-message" in said


@pytest.mark.parametrize("options", [[], ["--skip-broken"]])
@pytest.mark.parametrize(
    ("venue", "start", "repeated", "encoding"),
    [
        ("binance", "", "x", "utf-8"),
        ("binance", CAPTURE, "x", "utf-16"),
        ("binance", COLLECTOR, "x", "utf-8"),
        ("binance", CAPTURE, "\n", "utf-8"),
        ("binance", TARDIS, ",", "utf-8"),
        ("binance", TARDIS, ROW, "utf-8"),
        ("mtgox", "", "{}\n", "utf-8"),
    ],
    ids=["first line", "capture", "collector", "blank lines", "tardis line", "tardis message", "no times"],
)
def test_every_format_is_refused_at_the_limit(root, tmp_path, venue, start, repeated, encoding, options):
    path = tmp_path / "file.gz"
    path.write_bytes(gzip.compress((start + repeated * (20_000 // len(repeated))).encode(encoding)))
    result = booktape(
        "import", path, "--venue", venue, "--data", root, "--max-message", "9kB", *options, code=1
    )

    assert "limit of 9.0 kB" in result.stderr
    assert not list(root.rglob("*.parquet"))


def test_the_limit_is_on_a_message_and_can_be_raised(root):
    script = BinanceScript()
    for number in range(1, 300):
        script.trade(number, extra={"padding": "x" * (5000 if number == 200 else 0)})

    assert "line 200" in script.load(root, "--max-message", "5kB", code=1).stderr
    script.load(root, "--max-message", "6kB")
    assert len(naive.rows(root, "trades")) == 299


@pytest.mark.parametrize("cell", ["x" * 200_000, '"' + "x" * 200_000 + '"'], ids=["bare", "quoted"])
def test_a_huge_cell_gets_a_short_error(root, tmp_path, cell):
    (path := tmp_path / "file.csv").write_text(TARDIS + ROW.replace("bid", cell))
    said = booktape("import", path, "--venue", "binance", "--data", root, code=1).stderr

    assert "line 2" in said and len(said) < 1000


def test_another_compression_is_named(root, tmp_path):
    (path := tmp_path / "file").write_bytes(lzma.compress(CAPTURE.encode()))

    assert "packed with xz" in booktape("import", path, "--venue", "binance", "--data", root, code=2).stderr
