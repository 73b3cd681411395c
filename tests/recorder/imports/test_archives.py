"""`booktape import` of archives and folders, and of files that it cannot read."""

import gzip
import hashlib
import io
import json
import tarfile
import zipfile

import pytest

from support import naive
from support.captures import SECOND, T0, BinanceScript
from support.commands import booktape


def load(root, *arguments, code=0):
    return booktape("import", *arguments, "--venue", "binance", "--data", root, code=code)


def capture(number):
    script = BinanceScript(start=T0 + number * SECOND)
    script.trade(number)
    return json.dumps(script.lines[0]).encode() + b"\n"


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        for name, data in members.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return content.getvalue()


def test_a_folder_gives_every_file_in_it_and_in_its_archives_once(tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/up").symlink_to(tmp_path)
    for name, content in {
        "deep/1": capture(1),
        "a.zip": zipped({"2": capture(2), "again/2": capture(2), "__MACOSX/._2": b"\0\5", "dir/": b""}),
        "b.tar.gz": tarred({"./3.gz": gzip.compress(capture(3)), "in.zip": zipped({"4": capture(4)})}),
        "empty.csv.gz": gzip.compress(b""),
        "header.csv": b"exchange,symbol,timestamp,local_timestamp,id,side,price,amount\n",
        ".DS_Store": b"\0\0",
        "README.md": b"# Downloads",
    }.items():
        (tmp_path / name).write_bytes(content)

    report = json.loads(load(root := tmp_path / "data", tmp_path, "--json").stdout)

    assert [row["trade_id"] for row in naive.rows(root, "trades")] == [*"1234"]
    assert report["empty"] == [str(tmp_path / "empty.csv.gz"), str(tmp_path / "header.csv")]
    assert f"{tmp_path}/b.tar.gz/in.zip/4 was imported before" in load(root, tmp_path).stdout


def test_a_checksum_beside_a_zip_must_match(root, tmp_path):
    (path := tmp_path / "a.zip").write_bytes(content := zipped({"a": capture(1)}))
    (checksum := tmp_path / "a.zip.CHECKSUM").write_text(f"{hashlib.sha256(b'').hexdigest()}  a.zip\n")
    assert "does not have the SHA-256" in load(root, path, code=1).stderr

    checksum.write_text(f"{hashlib.sha256(content).hexdigest()}  a.zip\n")
    load(root, path, checksum)
    assert len(naive.rows(root, "trades")) == 1


def test_history_is_reported_apart_and_adds_nothing_twice(root, tmp_path):
    rows = "".join(f"{n},50,1,50,{T0 // 10**6 + n},True,True\n" for n in (1, 2))
    (path := tmp_path / "a.zip").write_bytes(zipped({"AAAUSDT-trades-2024-12-31.csv": rows}))

    report = json.loads(load(root, path, "--json").stdout)

    assert (report["rows"], report["backfilled_rows"]) == ({}, {"binance:AAAUSDT": {"trades": 2}})
    assert "imported before" in load(root, path).stdout


MANY = b"".join(map(capture, range(1, 200)))
INTERLEAVED = capture(1) + capture(90_000) + capture(2)


@pytest.mark.parametrize(
    ("content", "expected", "code"),
    [
        (zipped({"a": MANY})[:-40], "cut off or damaged", 1),
        (tarred({"a": MANY})[:-200], "cut off or damaged", 1),
        (zipped({"xl/workbook.xml": b""}), "Excel workbook", 2),
        (zipped({"in/a.csv": b"hello"}), "file/in/a.csv is in no format", 1),
        (b"PAR1\x15\x04", "a Parquet file", 2),
        (b"\x01\0\x02", "a binary file", 1),
        (b"sep=,\r\nexchange,symbol,timestamp,local_timestamp,id,side,price,amount\r\n", "`sep=` line", 1),
        (b"timestamp,percentage,depth,notional\n2025-02-19 00:00:08,-5,1,2\n", "bookDepth", 1),
        (b"when,px,qty\n1,2,3\n", "a header that booktape does not know: 'when,px,qty'", 1),
        (b"<?xml version='1.0'?><Error>NoSuchKey</Error>", "a web page", 1),
        (b'{"lastUpdateId":1,"bids":[],"asks":[]}\n', "--snapshot", 1),
        (b"1735689000000 {}\n", "No other line has a record", 1),
        (INTERLEAVED, "Sort the lines by time", 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(root, tmp_path, content, expected, code):
    (path := tmp_path / "file").write_bytes(content)

    assert expected in load(root, path, "--skip-broken", code=code).stderr
    assert not list(root.rglob("*.parquet"))


def test_a_member_whose_bytes_have_changed_is_refused(root, tmp_path):
    (path := tmp_path / "a.zip").write_bytes(zipped({"a": MANY}).replace(b"100", b"109", 1))

    assert "damaged" in load(root, path, code=1).stderr
