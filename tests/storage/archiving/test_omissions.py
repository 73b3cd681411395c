"""What `archive` cannot take, it names."""

import shutil

import pytest

from support import naive
from support.captures import MIDNIGHT
from support.commands import booktape
from support.sites import as_json, contents, files_of, recorded


@pytest.fixture
def root(root):
    return recorded(root, 50, "2s", start=MIDNIGHT)


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "archive"


@pytest.mark.parametrize("lost", [slice(1, 2), slice(None)], ids=["one", "all"])
def test_files_without_manifest_or_journal_are_named_and_their_day_stays(root, archive, lost):
    shutil.rmtree(root / "journal")
    manifests = sorted(root.glob("manifests/*/*.json"))[lost]
    for manifest in manifests:
        manifest.unlink()
    before = files_of(root, "*")
    result = booktape("archive", root, archive, "--prune", code=1)
    assert f"{manifests[0].stem}.parquet" in result.stderr
    assert "Nothing to do" not in result.stdout
    assert (files_of(root, "*"), files_of(archive)) == (before, {})


@pytest.mark.parametrize("lost", ["book/*/*/*/*T000002*", "trades/*/*/*/*T000002*", "**/*.parquet"])
def test_a_missing_file_is_named_and_no_trust_is_archived(root, archive, lost):
    shutil.rmtree(root / "journal")
    for path in list(root.glob(lost)):
        path.unlink()
    assert "is missing" in booktape("archive", root, archive, "--prune", code=1).stderr
    assert not naive.files(archive, "quality")


@pytest.mark.parametrize("journal", ["kept", "gone"])
def test_days_that_were_pruned_to_another_archive_are_named_until_they_are_added(root, archive, journal):
    booktape("archive", root, old := root.with_name("old"), "--prune")
    if journal == "gone":
        shutil.rmtree(root / "journal")
    assert "Nothing to do" in booktape("archive", root, old).stdout
    assert as_json("archive", root, archive)["elsewhere"] == {str(old): ["2025-01-01"]}
    printed = booktape("archive", root, archive).stdout
    assert f"pruned to {old}" in printed
    assert "Nothing to do" not in printed
    booktape("archive", old, archive)
    assert "Nothing to do" in booktape("archive", root, archive).stdout


def test_an_archive_that_lost_a_pruned_day_is_not_called_complete(root, archive):
    everything = contents(root)
    booktape("archive", root, archive, "--prune")
    shutil.rmtree(archive)
    assert "--repair" in booktape("archive", root, archive, code=1).stderr
    booktape("archive", root, archive, "--repair")
    assert contents(archive) == everything
