use ordergate_protocol::Side;
use ordergate_venue::testing::venue;

use super::*;
use crate::links::tests::connected;
use crate::testing::RAILS;

const START: Time = Time(1_000_000_000);

/// One subscriber of a book and its trades, with a snapshot at the start.
struct Rig {
    feeds: Feeds,
    links: Links,
    out: Output,
    alarm: Alarm,
}

impl Rig {
    fn new() -> Rig {
        let links = connected(START, venue(&RAILS, &["ETH-USDT"]).profile());
        let mut rig = Rig { feeds: Feeds::new("main".into()), links, out: Output::default(), alarm: Alarm::new(START) };
        for channel in [BOOK, TRADES] {
            rig.feeds.subscribe(START, 1, (0, &"M".into()), &channel, Some(0), &mut Alarm::new(Time::NEVER));
        }
        assert!(rig.subscribes_book(0));
        rig.snapshot(0, 99);
        assert_eq!(rig.stale_marks(), [false]);
        rig
    }

    fn subscribes_book(&mut self, second: u64) -> bool {
        let switches =
            self.feeds.tend(START + secs(second), &self.links, |_, _| Some(0), &mut self.out, &mut self.alarm);
        switches.iter().any(|switch| switch.channel == BOOK && switch.on)
    }

    fn snapshot(&mut self, second: u64, bid: i64) {
        let levels = (vec![(bid.into(), Decimal::ONE)], vec![(101.into(), Decimal::ONE)]);
        self.feeds.on_book(START + secs(second), (0, 0), true, levels, &mut self.out, &mut self.alarm);
    }

    /// Of the book events since the last call.
    fn stale_marks(&mut self) -> Vec<bool> {
        let mut marks = Vec::new();
        self.out.take_lines(|_, line| {
            if let Event::Book(book) = serde_json::from_slice(line).unwrap() {
                marks.push(book.stale);
            }
        });
        marks
    }
}

#[test]
fn a_quiet_book_stays_live_and_is_asked_for_ever_less_often() {
    let mut rig = Rig::new();
    let mut asked = Vec::new();
    for second in 1..200 {
        if rig.subscribes_book(second) {
            asked.push(second);
            rig.snapshot(second, 99);
        }
        assert!(rig.feeds.touch(0).is_some());
    }
    assert_eq!((asked, rig.stale_marks()), (vec![10, 30, 70, 130, 190], vec![]));
}

#[test]
fn a_book_whose_snapshot_does_not_come_goes_stale() {
    let mut rig = Rig::new();
    assert!(rig.subscribes_book(10) && !rig.subscribes_book(14) && rig.feeds.touch(0).is_some());
    assert!(rig.subscribes_book(15) && rig.feeds.touch(0).is_none());
    rig.snapshot(16, 99);
    assert_eq!(rig.stale_marks(), [true, false]);
}

#[test]
fn a_book_that_is_silent_while_its_market_trades_goes_stale() {
    let mut rig = Rig::new();
    let (account, market, trade_id) = Default::default();
    let trade =
        TradeEvent { account, market, trade_id, side: Side::Buy, price: 101.into(), qty: 1.into(), time_ms: None };
    rig.feeds.on_trade(START + secs(2), 0, trade, &mut rig.out, &mut rig.alarm);
    assert!(!rig.subscribes_book(4) && rig.subscribes_book(5) && rig.feeds.touch(0).is_none());
    assert_eq!(rig.stale_marks(), [true]);
}
