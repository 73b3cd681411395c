"""With CI=true a skip is a failure: CI has all the data and tools, so a skip means that it lost one."""

import os

import pytest


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    """A whole module can skip while it is imported."""
    return _fail_if_skipped((yield))


def _fail_if_skipped(report):
    # pytest reports an expected failure as a skip too.
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        _, _, reason = report.longrepr
        report.outcome, report.longrepr = "failed", f"With CI=true, no test may skip. {reason}"
    return report
