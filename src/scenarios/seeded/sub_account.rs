//! A second account of the same gateway, on which one strategy is only ever long and another only ever short.

use ordergate_protocol::Decimal;
use serde_json::json;

use super::plan::STRATEGIES;
use super::run::Run;
use crate::scenarios::bot::Bot;

/// They come after the admin.
pub const SUB_BOTS: [usize; 2] = [STRATEGIES + 1, STRATEGIES + 2];
pub const SUB_NAMES: [&str; 2] = ["long", "short"];
/// The account's number at the venue.
pub const SUB_OWNER: usize = 1;

impl Run {
    pub fn open_sub_account(&mut self) {
        for name in SUB_NAMES {
            self.world.bots.push(Bot { name: name.into(), account: "sub".into(), ..Bot::default() });
        }
    }

    pub fn rejoin_sub_account(&mut self) {
        for bot in SUB_BOTS.into_iter().filter(|_| self.judge.plan.has_sub_account) {
            if self.world.bots[bot].client.is_none() {
                assert_eq!(self.world.rejoin(bot)["ok"], true);
            }
        }
    }

    /// Enters, guards the position, or closes more than there is.
    pub fn trade_on_sub_account(&mut self) {
        let which = self.world.random.usize(..2);
        let bot = SUB_BOTS[which];
        let market = self.world.markets[0];
        let (opens, closes, loss) = if which == 0 { ("buy", "sell", -1) } else { ("sell", "buy", 1) };
        let held = self.world.bots[bot].position(market).abs();
        let is_guarded = !self.world.bots[bot].live.is_empty();
        let qty = Decimal::from(self.world.random.u8(1..5));
        let ticks = self.world.random.i64(5..60);
        let mut place = match self.world.random.u8(..3) {
            0 if !is_guarded && !held.is_zero() => {
                json!({"side": closes, "qty": held, "protective": true, "trigger_price": self.world.price(0, loss * ticks)})
            }
            1 => json!({"side": closes, "qty": qty, "reduce_only": true}),
            _ => json!({"side": opens, "qty": qty}),
        };
        let id = format!("t{}", self.world.random.u64(..));
        for (key, value) in
            [("op", "place"), ("account", "sub"), ("market", market), ("type", "market"), ("client_order_id", &id)]
        {
            place[key] = value.into();
        }
        if self.judge.plan.is_hedged {
            place["position_index"] = (which + 1).into();
        }
        self.narrate(format_args!("{} writes {place}", SUB_NAMES[which]));
        self.world.write(bot, place);
    }
}
