"""A lone bot gets the same answers through the gateway as directly, but for the differences that the page lists.

`SEEDS=7,8` plays other sequences, and `MOVES=trail` only the moves with that in their names.
"""

import os
import re
import unittest
from pathlib import Path
from random import Random

from allowances import ALLOWANCES
from figures import report
from moves import MOVES
from raw_bot import Call
from scene import LISTED, OPTIONS, Scene
from twins import Findings, Parted, Twins

PAGE = Path(__file__).parents[2] / "docs/native-api.md"
SEEDS = [int(seed) for seed in os.environ.get("SEEDS", "1,2,3").split(",")]
CHOSEN = [(move, markets) for move, markets in MOVES if os.environ.get("MOVES", "") in move.__name__]


class Differential(unittest.TestCase):
    def play(self, seed, findings):
        """Every move once, in an order of the seed's. One seed in three has wildcards in the config, and one hedges."""
        configured = ["linear:*", "inverse:*", "spot:*", *OPTIONS] if seed % 3 == 2 else LISTED
        deck, hedged = Random(seed).sample(CHOSEN, len(CHOSEN)), seed % 3 == 0
        while deck:
            twins = Twins(self, configured, findings)
            prices = {name: market.price for name, market in LISTED.items()}
            if hedged:
                twins.write(Call("POST", "position/switch-mode", {"category": "linear", "coin": "USDT", "mode": 3}))
            try:
                while deck:
                    move, markets = deck.pop()
                    random = Random(f"{seed} {move.__name__}")
                    twins.begin(move.__name__, f"seed {seed}")
                    scene = Scene(twins, random, prices, random.choice(markets), hedged)
                    move(scene)
                    scene.review()
            except Parted:
                pass
            finally:
                twins.close()

    def test_a_lone_bot_gets_bybits_answers(self):
        findings = Findings()
        for seed in SEEDS:
            self.play(seed, findings)
        figures = f"{findings.calls} calls in {len(SEEDS)} sequences, {len(findings.faults)} unlisted differences"
        report("directly and through the gateway", figures)
        if findings.faults:
            self.fail("\n\n" + "\n\n".join(findings.faults.values()))
        if CHOSEN == MOVES:
            self.assertEqual(findings.allowed, set(ALLOWANCES), "an allowance is no longer needed")

    def test_the_page_lists_each_allowance(self):
        section = PAGE.read_text().split("\n## Differences from Bybit\n")[1].split("\n## ")[0]
        _header, *names = re.findall(r"^\| (.+?) \|", section, re.MULTILINE)
        self.assertCountEqual(names, ALLOWANCES)
