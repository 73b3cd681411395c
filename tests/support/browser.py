"""Headless Chromium, which can reach loopback and nothing else."""

import os
import shutil
from contextlib import contextmanager

import pytest

LOOPBACK_ONLY = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]


def find_chromium():
    names = [os.environ.get("BOOKTAPE_TEST_BROWSER") or "chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    """While it is open, this thread can run no event loop of its own."""
    if (path := find_chromium()) is None:
        pytest.skip("there is no browser: install Chromium, or name it in BOOKTAPE_TEST_BROWSER")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*LOOPBACK_ONLY, "--disable-gpu"])
        yield browser
        browser.close()
