import json
from statistics import median

from booktape.simulator.exchange import DistantExchange, SimulatedExchange
from booktape.simulator.market import SimulatedMarket


def test_a_mishap_can_last_for_several_diffs():
    exchange, sent = SimulatedExchange([market := SimulatedMarket("AAA", 1)]), []
    exchange.publish = lambda topic, text: topic == "depthUpdate:AAA" and sent.append(json.loads(text))

    exchange.advance(market)
    exchange.spoil("AAA", "drop", count=3)
    for _ in range(5):
        exchange.advance(market)

    assert [frame["data"]["seqNum"] for frame in sent] == [1000, 1004, 1005]


def test_a_distant_exchange_has_jitter_and_rare_spikes_but_its_clock_never_runs_backwards(monkeypatch):
    exchange, arrivals = DistantExchange([]), range(10**6, 10**6 + 200_000, 10)
    monkeypatch.setattr("booktape.simulator.exchange._millis", iter(arrivals).__next__)

    stamps = [exchange.timestamp() for _ in arrivals]
    delays = [arrival - stamp for arrival, stamp in zip(arrivals, stamps, strict=True)]

    assert stamps == sorted(stamps)
    assert 0 < min(delays) < median(delays) < 15
    assert 0 < sum(delay > 50 for delay in delays) < len(delays) / 50
