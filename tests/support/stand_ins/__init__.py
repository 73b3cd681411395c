"""Exchanges on loopback, written from the venues' documents. They share no code with the decoders."""

from support.stand_ins.binance import BinanceCoinFutures, BinanceFutures, BinanceSpot
from support.stand_ins.bitfinex import Bitfinex, BitfinexOrders
from support.stand_ins.bitget import BitgetFutures, BitgetSpot
from support.stand_ins.bitstamp import Bitstamp, BitstampOrders
from support.stand_ins.bybit import BybitInverse, BybitLinear, BybitSpot
from support.stand_ins.coinbase import Coinbase
from support.stand_ins.deribit import Deribit
from support.stand_ins.gate import GateFutures, GateSpot
from support.stand_ins.hyperliquid import Hyperliquid
from support.stand_ins.kraken import Kraken, KrakenLevel3
from support.stand_ins.kraken_futures import KrakenFutures
from support.stand_ins.mtgox import MtGox, MtGoxSocketIo
from support.stand_ins.okx import Okx
from support.stand_ins.onyx import Onyx, OnyxV1
from support.stand_ins.openware import Openware, OpenwareLater, Peatio
from support.stand_ins.oxfun import Opnx, OxFun
from support.stand_ins.polymarket import Polymarket
from support.stand_ins.upbit import Upbit

STAND_INS = [
    BinanceSpot,
    BinanceFutures,
    BinanceCoinFutures,
    Bitfinex,
    BitgetSpot,
    BitgetFutures,
    Bitstamp,
    BybitSpot,
    BybitLinear,
    BybitInverse,
    Coinbase,
    Deribit,
    GateSpot,
    GateFutures,
    Hyperliquid,
    Kraken,
    KrakenFutures,
    MtGox,
    MtGoxSocketIo,
    Okx,
    Onyx,
    OnyxV1,
    Openware,
    OpenwareLater,
    Opnx,
    OxFun,
    Peatio,
    Polymarket,
    Upbit,
]
ORDER_STAND_INS = [
    BitfinexOrders,
    BitstampOrders,
    KrakenLevel3,
]
"""Those with the channel `orders`."""
