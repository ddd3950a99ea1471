"""Starts a simulator, and keeps third-party clients on loopback."""

import json
import os
import re
import subprocess
import sys
import urllib.request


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


class Simulator:
    def __init__(self, test, venue, *flags):
        command = [os.environ["ORDERGATE"], "sim", venue, "--listen", "127.0.0.1:0", *flags]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        test.addCleanup(process.communicate)
        test.addCleanup(process.kill)
        self.address = process.stdout.readline().split()[-1]

    def stats(self):
        with urllib.request.urlopen(f"http://{self.address}/sim/stats") as response:
            return json.load(response)

    def rewrite(self, urls):
        """Every URL of a nested table, on this simulator."""
        if isinstance(urls, dict):
            return {name: self.rewrite(url) for name, url in urls.items()}
        local, count = re.subn(r"^(http|ws)s://[^/]+", rf"\1://{self.address}", urls)
        assert count == 1, urls
        return local
