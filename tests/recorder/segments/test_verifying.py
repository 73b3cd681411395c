"""`verify` names what is wrong, and its advice works when it is followed to the letter."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from booktape.simulator.exchange import SimulatedExchange
from booktape.venues import get_venue
from booktape_storage.files.manifest import decode_manifest
from booktape_storage.writing.parquet import write_table_file
from support import naive
from support.captures import MIDNIGHT, SECOND, real_capture
from support.commands import booktape
from support.recording import feed, hurry, in_sync, recording, until, write_config
from support.sites import History, Site, as_json, files_of, flip, follow_advice, recorded, verified
from support.truth import TrueMarket


@pytest.fixture
def root(tmp_path):
    return recorded(tmp_path / "the user's data", 60, "2s", start=MIDNIGHT - 3 * SECOND)


def relative(root, *paths):
    return {str(path.relative_to(root)) for path in paths}


def test_an_intact_root_passes_and_is_left_alone(root):
    before = files_of(root, "*")
    verdict = verified(root)
    assert (verdict["files"], verdict["derived"]) == (len(files_of(root)), len(files_of(root, "*.journal")))
    assert verified(root, "--quick")["derived"] == 0
    assert verified(root, "--start", "2025-01-01")["derived"] == len(list(root.glob("journal/*/2025*")))
    assert files_of(root, "*") == before


def test_recorded_traffic_passes_in_a_build_a_rebuild_and_an_archive(tmp_path):
    root, capture = tmp_path / "data", real_capture("binance_spot/alts_20211012")
    booktape("import", capture, "--venue", "binance", "--data", root, "--segment", "20s")
    booktape("build", "--data", root, "--out", tmp_path / "new")
    assert files_of(tmp_path / "new") == files_of(root)
    booktape("archive", root, tmp_path / "archive", "--journal")
    assert verified(tmp_path / "archive")["derived"] > 1


def made(kind, root):
    out = root.with_name(kind)
    if kind == "rebuild":
        booktape("build", "--data", root, "--out", out)
    elif kind == "merge":
        other = (
            Site(SECOND).hears(History(70, start=MIDNIGHT - 3 * SECOND), 20, 70).load(root.with_name("other"))
        )
        booktape("merge", root, other, "--out", out)
    elif kind != "build":
        pruning = ["--journal", "--prune", "--keep-days", "0"] * (kind == "archive of a pruned root")
        booktape("archive", root, out, *pruning)
    return root if kind == "build" else out


@pytest.mark.parametrize("kind", ["build", "rebuild", "merge", "archive", "archive of a pruned root"])
def test_damaged_missing_and_stray_files_are_named_and_repaired(root, kind):
    root = made(kind, root)
    before = files_of(root)
    flip(damaged := naive.files(root, "book")[0])
    (missing := naive.files(root, "quality")[-1]).unlink()
    (cut := naive.files(root, "trades")[-1]).write_bytes(b"")
    (junk := damaged.with_name("copy of it.parquet")).write_bytes(b"PAR1")
    assert follow_advice(root) == relative(root, damaged, missing, cut, junk)
    verified(root)
    assert files_of(root) == {**before, f".stray/{junk.relative_to(root)}": b"PAR1"}


def test_a_damaged_or_missing_manifest_is_made_again(root):
    before = files_of(root, "*")
    first, second, *_ = sorted(root.glob("manifests/*/*.json"))
    first.write_text("{")
    second.unlink()
    assert follow_advice(root) == relative(root, first)
    assert files_of(root, "*") == before


def test_an_archives_lost_manifest_and_damaged_journal_are_restored(root):
    booktape("archive", root, archive := root.with_name("archive"), "--journal")
    before = files_of(archive, "*")
    flip(journal := sorted(archive.glob("journal/*/*"))[1])
    assert follow_advice(archive) == relative(archive, journal)
    booktape("archive", root, archive, "--journal", "--prune", "--keep-days", "0")
    (manifest := min(archive.glob("manifests/*/*~archive.json"))).write_text("")
    assert follow_advice(archive) == relative(archive, manifest)
    booktape("archive", root, archive, "--repair")
    assert files_of(archive, "*") == before


def test_a_journal_that_rots_after_its_build_does_not_cost_the_parquet(root):
    before = files_of(root)
    rotten, gone, *_ = sorted(root.glob("journal/*/*.journal"))
    flip(rotten)
    gone.unlink()
    assert follow_advice(root) == relative(root, rotten, gone)
    verified(root)
    assert files_of(root) == before


def test_damage_to_both_journal_and_parquet_ends_as_a_stated_gap(root):
    flip(journal := sorted(root.glob("journal/*/*.journal"))[1])
    flip(file := naive.files(root, "book")[1])
    assert follow_advice(root) == relative(root, journal, file)
    follow_advice(root, code=1)
    verdict = as_json("verify", "--data", root)
    assert [warning["path"] for warning in verdict["warnings"]] == [*relative(root, journal)]
    assert "journal-damage" in naive.end_reasons(root, "oxfun:AAA-USD")


def rewrite(root, path, change):
    """Change a file's rows and its manifest to match, as a faulty writer would have."""
    (manifest_path,) = root.glob(f"manifests/*/{path.stem}.json")
    manifest = decode_manifest(manifest_path.read_bytes(), manifest_path)
    index, entry = next((n, e) for n, e in enumerate(manifest.files) if root / e.path == path)
    rows = pq.ParquetFile(path).read()
    groups = [pa.Table.from_pylist(part, rows.schema) for part in change(naive_rows(rows))]
    manifest.files[index] = write_table_file(path, entry.path, entry.table, entry.market, groups)
    manifest_path.write_bytes(manifest.encode())


def naive_rows(rows):
    fields = [(f.name, pa.int64() if pa.types.is_timestamp(f.type) else f.type) for f in rows.schema]
    return rows.cast(pa.schema(fields)).to_pylist()


def deltas(rows):
    return [row for row in rows if row["kind"] == "delta"]


def restating(rows):
    """The opening checkpoint, said again after the deltas."""
    return [{**row, "ts_recv": rows[-1]["ts_recv"]} for row in rows if row["kind"] == "checkpoint"]


def invalid(row):
    return {"ts_recv": row["ts_recv"] - 1000, "source": row["source"], "kind": "invalid"}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda rows: [deltas(rows)], "delta without a book"),
        (lambda rows: [rows + rows[-1:]], "price twice"),
        (lambda rows: [rows + deltas(rows)[:1]], "not sorted"),
        (lambda rows: [rows[:-1], rows[-1:]], "row group that opens without"),
        (lambda rows: [rows + restating(rows)], "not the book that its deltas made"),
        (lambda rows: [[{**row, "ts_recv": row["ts_recv"] - 1} for row in rows]], "earlier than its name"),
        (lambda rows: [[*rows, {**rows[-1], "ts_recv": MIDNIGHT}]], "another date"),
        (
            lambda rows: [[*(r for r in rows if r["kind"] != "delta"), invalid(rows[-1])]],
            "`book` does not hold",
        ),
    ],
)
def test_broken_promises_of_the_format_are_found_without_a_journal(root, change, fault):
    rewrite(root, naive.files(root, "book")[1], change)
    (problem,) = as_json("verify", "--data", root, "--quick", code=1)["problems"]
    assert fault in problem["problem"]


def test_rows_that_the_journal_does_not_give_are_found_and_repaired(root):
    before, path = files_of(root), naive.files(root, "trades")[0]
    rewrite(root, path, lambda rows: [[{**rows[0], "size": rows[0]["size"] * 2}, *rows[1:]]])
    verified(root, "--quick")
    booktape("archive", root, archive := root.with_name("archive"), "--journal")
    assert "that the journal gives" in booktape("verify", "--data", archive, code=1).stdout
    assert follow_advice(root) == relative(root, path)
    assert files_of(root) == before


def test_an_older_decoders_work_is_not_called_damage(root, monkeypatch):
    monkeypatch.setattr(type(get_venue("oxfun")), "version", 99)
    verdict = verified(root)
    assert (verdict["derived"], verdict["other_decoder"]) == (0, verdict["segments"])


async def test_a_running_recorder_confuses_nothing(tmp_path, monkeypatch):
    hurry(monkeypatch, "oxfun")
    root = tmp_path / "data"
    async with SimulatedExchange([TrueMarket("AAA-USD")], interval=0.02).running() as exchange:
        async with recording(write_config(root, feed(exchange, "AAA-USD"))) as recorder:
            await in_sync(recorder, "oxfun:AAA-USD")
            await until(lambda: list(root.glob("journal/*/*.journal")))
            verified(root)
            assert as_json("build", "--data", root, "--out", tmp_path / "new")["segments"] == 0
    # A build that is under way has published some files, and no manifest yet.
    next(root.glob("manifests/*/*.json")).unlink()
    verdict = as_json("verify", "--data", root)
    assert [warning["problem"] for warning in verdict["warnings"]] == ["is not built yet"]
