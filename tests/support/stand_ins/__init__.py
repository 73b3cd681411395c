"""Exchanges on loopback, written from the venues' documents. They share no code with the decoders."""

from support.stand_ins.binance import BinanceFutures, BinanceSpot
from support.stand_ins.bybit import BybitInverse, BybitLinear, BybitSpot
from support.stand_ins.coinbase import Coinbase
from support.stand_ins.kraken import Kraken
from support.stand_ins.mtgox import MtGox, MtGoxSocketIo
from support.stand_ins.okx import Okx
from support.stand_ins.onyx import Onyx, OnyxV1
from support.stand_ins.openware import Openware, OpenwareLater, Peatio
from support.stand_ins.oxfun import Opnx, OxFun

STAND_INS = [
    BinanceSpot,
    BinanceFutures,
    BybitSpot,
    BybitLinear,
    BybitInverse,
    Coinbase,
    Kraken,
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
]
