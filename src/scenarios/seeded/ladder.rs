//! A market maker that holds inventory, and moves its quotes more often than the budget allows.

use ordergate_base::time::ms;
use ordergate_protocol::Decimal;
use serde_json::json;

use super::run::Run;

pub const MAKER: usize = 1;
const LEVELS: usize = 3;
/// Far enough from the market that few quotes fill.
const NEAREST_TICKS: i64 = 55;

#[derive(Default)]
pub struct Ladder {
    /// By their places in the record.
    quotes: Vec<usize>,
    has_stormed: bool,
}

impl Run {
    /// Once in a seed it goes on for seconds, and then wants out.
    pub fn make_market(&mut self) {
        let Some(ladder) = &mut self.ladder else { return };
        if ladder.has_stormed || self.world.random.u8(..6) > 0 {
            return self.requote();
        }
        ladder.has_stormed = true;
        for _ in 0..self.world.random.u8(20..70) {
            self.requote();
            self.wait(ms(200));
        }
        if self.world.random.bool() {
            self.cancel_all(MAKER);
        }
        self.close(MAKER, 0);
    }

    fn requote(&mut self) {
        let Some(mut ladder) = self.ladder.take() else { return };
        if self.world.bots[MAKER].position(self.world.markets[0]).is_zero() {
            let mut draft = self.limit_order(MAKER, 0, true, -20);
            draft.fields["time_in_force"] = "ioc".into();
            self.submit(draft);
        }
        let orders = &self.judge.record.orders;
        ladder.quotes.retain(|index| orders[*index].told.is_some() && !orders[*index].is_told_final());
        let shift = self.world.random.i64(0..10);
        for buy in [true, false] {
            let orders = &self.judge.record.orders;
            let side: Vec<_> = ladder.quotes.iter().copied().filter(|index| orders[*index].buy == buy).collect();
            for level in 0..LEVELS {
                let ticks = NEAREST_TICKS + shift + level as i64;
                if let Some(index) = side.get(level) {
                    self.move_to(*index, ticks);
                } else if self.judge.record.orders.len() < 400 {
                    let mut draft = self.limit_order(MAKER, 0, buy, ticks);
                    // Small enough that its inventory makes exits of the asks.
                    draft.qty = (draft.qty / Decimal::from(4)).trunc_with_scale(2);
                    draft.order.post_only = true;
                    draft.fields["post_only"] = json!(true);
                    ladder.quotes.push(self.judge.record.orders.len());
                    self.submit(draft);
                }
            }
        }
        self.ladder = Some(ladder);
    }
}
