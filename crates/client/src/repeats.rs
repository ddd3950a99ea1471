//! Tells a fill that has been heard before. After a failure of its journal the gateway cannot know that, and says it again.

use std::collections::{HashSet, VecDeque};

use ordergate_protocol::{Event, Name, Side};

/// So many of the latest fills are remembered.
const MAX_FILLS: usize = 100_000;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    /// Set in an admin's copy, which is no repeat of the owner's event.
    strategy: Option<Name>,
    account: Name,
    market: Name,
    fill_id: Name,
    part: Part,
}

/// One trade can concern a strategy twice, as when it is on both sides.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Part {
    Fill { is_buy: bool },
    Position { index: Option<u8> },
}

impl Key {
    fn of(event: &Event) -> Option<Key> {
        let (strategy, account, market, fill_id, part) = match event {
            Event::Fill(fill) => {
                let part = Part::Fill { is_buy: fill.side == Side::Buy };
                (&fill.strategy, &fill.account, &fill.market, &fill.fill_id, part)
            }
            Event::Position(moved) => {
                let part = Part::Position { index: moved.position_index };
                (&moved.strategy, &moved.account, &moved.market, moved.fill_id.as_ref()?, part)
            }
            _ => return None,
        };
        let [account, market, fill_id] = [account, market, fill_id].map(Name::clone);
        Some(Key { strategy: strategy.clone(), account, market, fill_id, part })
    }
}

#[derive(Default)]
pub(super) struct Repeats {
    heard: HashSet<Key>,
    oldest_first: VecDeque<Key>,
}

impl Repeats {
    /// Whether the event tells of a fill that an earlier one has told of.
    pub fn is_repeat(&mut self, event: &Event) -> bool {
        let Some(key) = Key::of(event) else { return false };
        if !self.heard.insert(key.clone()) {
            return true;
        }
        if self.oldest_first.len() == MAX_FILLS
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.heard.remove(&oldest);
        }
        self.oldest_first.push_back(key);
        false
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn event(changes: &Value) -> Event {
        let mut event = json!({
            "event": "fill", "seq": 1, "account": "main", "market": "M", "client_order_id": "o", "fill_id": "f",
            "side": "buy", "price": "1", "qty": "1", "cause": "liquidation", "change": "-1",
        });
        event.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        serde_json::from_value(event).unwrap()
    }

    #[test]
    fn only_the_same_part_of_the_same_trade_is_a_repeat() {
        let mut repeats = Repeats::default();
        let distinct = [
            json!({}),
            json!({"account": "other"}),
            json!({"market": "N"}),
            json!({"fill_id": "g"}),
            json!({"side": "sell"}),
            json!({"strategy": "a"}),
            json!({"event": "position"}),
            json!({"event": "position", "position_index": 1}),
        ];
        assert!(distinct.iter().all(|changes| !repeats.is_repeat(&event(changes))));
        assert!(distinct.iter().all(|changes| repeats.is_repeat(&event(changes))));
        let without_trade = event(&json!({"event": "position", "fill_id": null}));
        assert!(!repeats.is_repeat(&without_trade) && !repeats.is_repeat(&without_trade));
    }

    #[test]
    fn the_oldest_fill_is_forgotten_first() {
        let (mut repeats, Event::Fill(mut fill)) = (Repeats::default(), event(&json!({}))) else { unreachable!() };
        let mut is_repeat = |number: usize| {
            fill.fill_id = number.to_string().into();
            repeats.is_repeat(&Event::Fill(fill.clone()))
        };
        assert!((0..=MAX_FILLS).all(|number| !is_repeat(number)));
        assert!(is_repeat(1) && !is_repeat(0));
        assert_eq!((repeats.heard.len(), repeats.oldest_first.len()), (MAX_FILLS, MAX_FILLS));
    }
}
