"""`booktape demo --explore`, in a real process. `tests/test_docs.py` runs the plain demo."""

import json
import re
import signal
import socket
from contextlib import ExitStack, suppress
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest

from support import naive
from support.commands import Daemon, booktape, wait_until

MARKETS = ["oxfun:BTC-USD-SWAP-LIN", "oxfun:BTC-USDT", "oxfun:ETH-USD-SWAP-LIN", "oxfun:SOL-USD-SWAP-LIN"]


@pytest.fixture
def browser(tmp_path):
    """An environment whose only browser writes down how it was called, in the file `opened`."""
    script = tmp_path / "browser"
    script.write_text(f'#!/bin/sh\necho "$1 ${{TERM:-no-terminal}} $no_proxy" >{tmp_path}/opened\n')
    script.chmod(0o755)
    return {"BROWSER": str(script), "PATH": str(tmp_path), "TERM": "xterm", "no_proxy": "mine"}


def latest_book(url):
    """None until a book has been trusted for some time."""
    with suppress(HTTPError), urlopen(f"{url}/book/{MARKETS[0]}?at=now&depth=400") as reply:
        return json.load(reply)


def test_it_serves_what_it_records_until_ctrl_c(root, tmp_path, browser):
    printed, opened = tmp_path / "printed", tmp_path / "opened"
    with ExitStack() as stack:
        with suppress(OSError):  # Then another program has taken the usual port.
            stack.enter_context(socket.create_server(("127.0.0.1", 8470)))
        options = {"env": browser | {"DISPLAY": ":none"}, "stdout": stack.enter_context(printed.open("w"))}
        demo = stack.enter_context(Daemon(tmp_path, "demo", "--explore", "--data", root, **options))
        url = demo.wait_for("serving data")[0]["url"]
        link = f"{url}/#market=oxfun:BTC-USD-SWAP-LIN&live=1"

        assert wait_until(lambda: opened.exists() and opened.read_text()) == f"{link} no-terminal mine\n"
        assert len(wait_until(lambda: latest_book(url))["bids"]) > 140
        demo.stop(signal.SIGINT, group=True)

    assert re.fullmatch(r"http://127\.0\.0\.1:\d+", url)
    assert link in printed.read_text() and "booktape serve --data" in printed.read_text()
    assert all(naive.rows(root, "book", market) for market in MARKETS)
    types = [naive.rows(root, "instruments", market)[0]["type"] for market in MARKETS[:2]]
    assert types == ["perpetual", "spot"]
    booktape("verify", "--data", root)


def test_it_ends_after_a_duration_and_opens_no_browser_without_a_display(root, tmp_path, browser):
    with Daemon(tmp_path, "demo", "--explore", "--duration", 1, "--data", root, env=browser) as demo:
        assert demo.process.wait(90) == 0, demo.log

    assert list((root / "manifests").rglob("*-demo.json"))
    assert not (tmp_path / "opened").exists()
