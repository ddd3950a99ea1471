"""A freqtrade strategy that a test steers by the price: it buys at once, and sells at a profit of 1%.

The config may give it a `leverage`, and `entry_prices` by pair.
"""

import logging

from freqtrade.strategy import IStrategy

logger = logging.getLogger(__name__)


class BuyOnce(IStrategy):
    timeframe = "1m"
    minimal_roi = {"0": 0.01}
    stoploss = -0.1
    protections = [{"method": "CooldownPeriod", "stop_duration": 60}]

    def bot_loop_start(self, current_time, **kwargs):
        logger.info("A loop begins")

    def leverage(self, **kwargs):
        return self.config.get("leverage", 1)

    def custom_entry_price(self, pair, proposed_rate, **kwargs):
        return self.config.get("entry_prices", {}).get(pair, proposed_rate)

    def populate_indicators(self, dataframe, metadata):
        return dataframe

    def populate_entry_trend(self, dataframe, metadata):
        return dataframe.assign(enter_long=1)

    def populate_exit_trend(self, dataframe, metadata):
        return dataframe
