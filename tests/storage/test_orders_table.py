"""Order-by-order books through `merge`, `slice`, `archive` and `verify`."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from booktape_storage.files.roots import Root
from booktape_storage.reading.invariants import check_market_day
from booktape_storage.writing import spool
from booktape_storage.writing.parquet import write_table_file
from support import naive
from support.captures import MIDNIGHT, SECOND
from support.commands import booktape
from support.orders import MARKET, OrderScript, installed, naive_orders

ONE_JOB = ("--jobs", 1)


def record(root, delay, lost_at):
    """200 steps across midnight, of which it misses ten."""
    script = OrderScript(delay=delay)
    script.snapshot()
    for step in range(200):
        if step == lost_at + 10:
            script.now -= script.step - 1000
            script.snapshot(millis=script.now // 10**6)
            script.now -= 1000
        script.lose() if lost_at <= step < lost_at + 9 else script.steps(1)
    script.load(root, "--segment", "5s")
    return script


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("orders")
    with installed(folder / "site"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(spool, "ROW_GROUP_ROWS", 10)  # So that whole books span row groups.
        patch.setattr(spool, "_SMALLEST_CHUNK", 500)
        truth = record(folder / "a", 0, lost_at=90).truth
        record(folder / "b", 3 * 10**6, lost_at=150)
        yield folder / "a", folder / "b", truth


def distinct(books):
    return [book for before, book in zip([None, *books], books, strict=False) if book and book != before]


def assert_each_file_stands_alone(root):
    opening = [pq.read_table(path)["kind"][0].as_py() for path in naive.files(root, "orders", MARKET)]
    assert len(opening) > 1 and set(opening) <= {"snapshot", "checkpoint"}
    booktape("verify", "--data", root, *ONE_JOB)


def test_a_merge_fills_one_sites_gap_from_the_other(sites, root):
    first, second, truth = sites

    booktape("merge", first, second, "--out", root, *ONE_JOB)

    assert distinct(list(naive_orders(root).values())) == distinct(list(truth.values()))
    assert naive.end_reasons(root, MARKET, "orders") == ["end-of-import"]
    assert_each_file_stands_alone(root)


@pytest.mark.parametrize("before_midnight", [3 * SECOND, 3 * SECOND + 7])
def test_a_slice_opens_with_the_book_that_stood_at_its_start(sites, root, before_midnight):
    _, second, _ = sites
    start, end = MIDNIGHT + 3 * 10**6 - before_midnight, MIDNIGHT + 2 * SECOND

    booktape("slice", "--data", second, "--start", start, "--end", end, "--out", root)

    whole, sliced = naive_orders(second), naive_orders(root)
    assert min(sliced) == start and len(sliced) >= 50
    assert all(book == whole[max(ts for ts in whole if ts <= at)] for at, book in sliced.items())
    assert_each_file_stands_alone(root)


def test_an_archive_has_the_same_rows(sites, root):
    booktape("archive", sites[0], root, *ONE_JOB)

    assert naive.rows(root, "orders") == naive.rows(sites[0], "orders")
    assert_each_file_stands_alone(root)


@pytest.mark.parametrize(
    ("dropped", "fault"),
    [("snapshot", "has a change without a book before it"), ("add", "has a checkpoint that is not the book")],
)
def test_verify_finds_rows_that_make_no_book(sites, root, dropped, fault):
    first, second = naive.files(sites[1], "orders", MARKET)[:2]
    rows = pa.concat_tables(pq.ParquetFile(path).read() for path in (first, second))
    rows = rows.filter(pa.array([kind != dropped for kind in rows["kind"].to_pylist()]))
    path = str(first.relative_to(sites[1]))
    (root / path).parent.mkdir(parents=True)
    entry = write_table_file(root / path, path, "orders", MARKET, [rows[:45], rows[45:]])

    [checked] = check_market_day(Root(root), [entry])

    assert checked.fault.startswith(fault)
