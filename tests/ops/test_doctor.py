import json
import time

import pytest

from booktape.simulator.exchange import SimulatedExchange
from booktape_storage.layout import DAY, SECOND
from support.commands import booktape
from support.monitored import simulated
from support.recording import feed, write_config
from support.serving import in_background


class NoQuotesForBBB(SimulatedExchange):
    """It acknowledges the subscription all the same."""

    def publish(self, topic, text):
        if topic != "bestBidAsk:BBB":
            super().publish(topic, text)


def examine(root, code, kind=SimulatedExchange, min_free="1MB"):
    exchange = simulated("AAA", "BBB", interval=0.05, kind=kind)
    with in_background(exchange.running()):
        config = write_config(root, feed(exchange, "*", channels=["book", "quotes"]), min_free=min_free)
        result = booktape("doctor", "--config", config, "--duration", 2, "--json", code=code)
    report = json.loads(result.stdout)
    return report, {check["name"]: check for check in report["checks"]}


def test_a_sound_setup_passes_and_the_data_folder_is_left_alone(root):
    report, checks = examine(root, code=0)
    assert {"config", "disk", "oxfun", "book", "quotes", "clock", "disk use"} <= set(checks)
    assert report["channels"] == {f"oxfun:{s}": {"book": True, "quotes": True} for s in ("AAA", "BBB")}
    # At most 80 messages a second, of well under 300 bytes; and surely one a second, of 10.
    for part in ("journal_bytes", "parquet_bytes"):
        assert 10 < report["per_day"][part] / (DAY // SECOND) < 80 * 300
    assert not root.exists()


def test_a_silent_channel_a_wrong_clock_and_a_short_disk_are_each_named(root, monkeypatch):
    monkeypatch.setattr("booktape.simulator.exchange._millis", lambda: int((time.time() + 90) * 1000))
    _, checks = examine(root, code=1, kind=NoQuotesForBBB, min_free="9000TB")
    failed = {name: check["detail"] for name, check in checks.items() if check["result"] == "failed"}
    assert set(failed) == {"quotes", "clock", "disk"}
    assert "None from oxfun:BBB." in failed["quotes"]
    assert "Our clock is behind" in failed["clock"]
    assert "disk space is low" in failed["disk"]


@pytest.mark.parametrize(("keys", "hint"), [({}, "does not list 'AAB'"), ({"dept": 5}, "'depth'")])
def test_a_bad_config_is_a_usage_error(root, keys, hint):
    exchange = simulated("AAA")
    with in_background(exchange.running()):
        config = write_config(root, feed(exchange, "AAB", **keys))
        assert hint in booktape("doctor", "--config", config, code=2).stderr
