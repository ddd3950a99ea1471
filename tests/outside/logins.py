"""Where a client connects and with what key, and a ccxt client made from that."""

from typing import NamedTuple

import ccxt.pro
from loopback import rewrite


class Login(NamedTuple):
    """All that a bot changes to go through the gateway."""

    address: str
    key: str = ""
    secret: str = ""


def ccxt_client(login, venue="bybit", **settings):
    client = getattr(ccxt.pro, venue)({"apiKey": login.key, "secret": login.secret, **settings})
    client.urls["api"] = rewrite(client.urls["api"], login.address)
    return client
