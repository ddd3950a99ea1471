"""Keeps third-party clients on loopback. Importing this guards the whole process."""

import os
import re
import sys


def _refuse_other_hosts(event, args):
    host = None
    if event == "socket.getaddrinfo":
        host = args[0]
    elif event == "socket.connect" and isinstance(args[1], tuple):
        host = args[1][0]
    if host not in (None, "127.0.0.1"):
        raise RuntimeError(f"a client tried to reach {host}")


# A second line of defence, for a URL that a test has failed to rewrite.
sys.addaudithook(_refuse_other_hosts)
for _name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[_name]


def rewrite(urls, address):
    """Every URL of a nested table, at this address."""
    if isinstance(urls, dict):
        return {name: rewrite(url, address) for name, url in urls.items()}
    local, count = re.subn(r"^(http|ws)s://[^/]+", rf"\1://{address}", urls)
    assert count == 1, urls
    return local
