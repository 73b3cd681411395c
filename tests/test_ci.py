"""CI cannot pass by leaving tests out, and its lowest versions are those of pyproject.toml."""

import os
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from support.commands import PROJECT

SKIPPING = """
import pytest
from support.captures import real_capture

def test_data():
    real_capture("any")

def test_server(s3_endpoint):
    pass

@pytest.mark.skipif(True, reason="no such tool")
def test_tool():
    pass
"""


@pytest.mark.parametrize(("ci", "code"), [("true", 1), ("", 0)])
def test_what_is_missing_fails_in_ci_and_skips_elsewhere(tmp_path, ci, code):
    (tmp_path / "test_some.py").write_text(SKIPPING)
    (tmp_path / "test_extra.py").write_text("import pytest\npytest.importorskip('no_such_extra')\n")
    settings = {"CI": ci, "BOOKTAPE_TEST_DATA": str(tmp_path), "BOOKTAPE_TEST_S3": ""}
    settings["PYTHONPATH"] = os.pathsep.join([os.environ["PYTHONPATH"], str(PROJECT / "tests")])
    options = ["-p", "conftest", "--continue-on-collection-errors", "--junit-xml=report.xml"]

    result = subprocess.run(
        [sys.executable, "-m", "pytest", *options],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
    )

    assert result.returncode == code, result.stdout
    outcomes = [case[0] for case in ElementTree.parse(tmp_path / "report.xml").iter("testcase")]
    assert [outcome.tag == "skipped" for outcome in outcomes] == [not ci] * 4
    for reason in ("BOOKTAPE_TEST_DATA", "no S3 server", "no such tool", "no_such_extra"):
        assert any(reason in outcome.text for outcome in outcomes)


def lowest_versions(folder, *dependencies):
    project = f"dependencies = {list(dependencies)}\noptional-dependencies.test = ['pytest']"
    (folder / "pyproject.toml").write_text(
        f"[build-system]\nrequires = ['cython>=3.1']\n[project]\n{project}\n"
    )
    (folder / "constraints.txt").write_text("click==8.5.1\nidna==3.22\npytest==9.2.0\n")
    command = [sys.executable, PROJECT / ".ci/lowest-versions"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_dependencies_are_pinned_to_their_lower_bounds_and_tools_as_usual(tmp_path):
    result = lowest_versions(tmp_path, "click>=8.2", "httpx[socks]>=0.28", "websockets>=15,<18")

    assert result.stdout.split() == [
        "click==8.2",
        "httpx==0.28",
        "websockets==15",
        "cython==3.1",
        "pytest==9.2.0",
    ]


def test_a_dependency_needs_a_lower_bound(tmp_path):
    result = lowest_versions(tmp_path, "click")

    assert (result.returncode, "click needs a lower bound" in result.stderr) == (1, True)
