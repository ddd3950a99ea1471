use ordergate_venue::Author;

use super::*;
use crate::orders::tests::{START, number};

pub const LEG: Leg = Leg { market: 0, kind: ordergate_venue::LegKind::Net };

fn contract() -> Contract {
    Contract { name: "M".into(), lot: Some(number("0.1")), ..Contract::default() }
}

pub fn holding(positions: &[(&str, &str)]) -> Positions {
    let mut books = Positions::default();
    books.set_contracts(vec![contract()]);
    for (owner, qty) in positions {
        books.restore(&Name::new(owner), LEG, Holding { qty: number(qty), entry_price: None });
    }
    books
}

fn read_with(books: &mut Positions, second: u64, qty: &str, unheard_since: Time) -> Reading {
    let now = START + secs(second);
    let rows = [Position { leg: LEG, qty: number(qty), entry_price: None }];
    let occasion = Occasion {
        now,
        asked: now,
        asked_ms: now.millis(),
        news_after_ms: Some(START.millis()),
        unheard_since: &|_| unheard_since,
        has_ended: &|_| false,
    };
    books.on_positions(&occasion, 0, &rows)
}

pub fn read(books: &mut Positions, second: u64, qty: &str) -> Reading {
    read_with(books, second, qty, Time::NEVER)
}

pub fn fill(id: &str, side: Side, qty: Decimal, at: Time) -> Execution {
    Execution {
        is_closing: None,
        market: Some(0),
        author: Author::Other,
        venue_id: id.into(),
        fill_id: id.into(),
        side: Some(side),
        price: number("100"),
        qty,
        inverse: false,
        fee: None,
        fee_asset: None,
        rebate: None,
        base_fee: Decimal::ZERO,
        maker: None,
        time_ms: Some(at.millis()),
        forced: None,
    }
}

fn held(books: &Positions) -> Vec<String> {
    books.holders(LEG).map(|(owner, holding)| format!("{owner} {}", holding.qty)).collect()
}

#[test]
fn a_trade_by_hand_comes_off_what_nobody_owns_and_then_off_the_holders_alike() {
    let mut books = holding(&[("a", "2"), ("b", "6"), ("(unowned)", "1"), ("short", "-1")]);
    books.on_outside_fill(START, LEG, fill("1", Side::Sell, number("5"), START));
    assert_eq!(held(&books), ["a 1", "b 3", "short -1"]);
    books.on_outside_fill(START, LEG, fill("1", Side::Sell, number("5"), START));
    books.on_outside_fill(START, LEG, fill("2", Side::Buy, number("2"), START));
    assert_eq!(held(&books), ["(unowned) 2", "a 1", "b 3", "short -1"]);
}

#[test]
fn a_forced_fill_is_shared_without_a_remainder() {
    let mut books = holding(&[("a", "1"), ("b", "1"), ("c", "1.1")]);
    let forced = Forced { market: 0, side: Side::Sell, cause: PositionCause::Adl };
    books.on_forced(START, forced, &fill("1", Side::Sell, Decimal::ONE, START));
    assert_eq!(held(&books), ["a 0.7", "b 0.7", "c 0.7"]);
}

#[test]
fn a_difference_takes_two_readings_and_no_fill_that_may_be_unheard() {
    let mut books = holding(&[("a", "5")]);
    assert_eq!([read(&mut books, 5, "2"), read_with(&mut books, 7, "2", START)], [Reading::Differs; 2]);
    assert_eq!((held(&books), books.pending(LEG)), (vec!["a 5".to_owned()], number("-3")));
    assert_eq!((read(&mut books, 9, "2"), held(&books)), (Reading::Agrees, vec!["a 2".to_owned()]));

    // The fill that the reading has stood in for is not booked again.
    books.on_outside_fill(START + secs(10), LEG, fill("late", Side::Sell, number("3"), START + secs(4)));
    assert_eq!(held(&books), ["a 2"]);
}

#[test]
fn a_pair_from_an_old_journal_is_offset_where_it_is_clear_whose_it_was() {
    let repaired = |positions: &[(&str, &str)]| {
        let mut books = holding(positions);
        (books.repair(START).is_empty(), held(&books).join(", "))
    };
    assert_eq!(repaired(&[("a", "5"), ("(unowned)", "-4")]), (true, "a 1".into()));
    assert_eq!(repaired(&[("a", "5"), ("b", "3"), ("(unowned)", "-8")]), (true, "".into()));
    assert_eq!(repaired(&[("a", "5"), ("b", "3"), ("(unowned)", "-5")]), (true, "b 3".into()));
    assert_eq!(repaired(&[("a", "5"), ("b", "3"), ("(unowned)", "-4")]), (false, "(unowned) -4, a 5, b 3".into()));
}

#[test]
fn the_entry_price_is_the_average_of_what_opened_the_position() {
    let after = |inverse, trades: &[(&str, &str)]| {
        let mut ledger = Ledger::default();
        let contract = Contract { inverse, ..contract() };
        for (change, price) in trades {
            let posting =
                Posting { leg: LEG, change: number(change), cause: None, trade: Trade::at(Some(number(price))) };
            ledger.post(START, &contract, &"a".into(), posting);
        }
        ledger.holding(&"a".into(), LEG).entry_price
    };
    assert_eq!(after(false, &[("1", "100"), ("3", "200"), ("-2", "900")]), Some(number("175")));
    assert_eq!(after(false, &[("1", "100"), ("-3", "200")]), Some(number("200")));
    assert_eq!(after(true, &[("100", "100"), ("300", "300")]), Some(number("200")));
}

#[test]
fn a_close_that_is_heard_late_leaves_the_entry_price_that_it_would_have_left_in_time() {
    let price_after = |own: &[(&str, &str)], is_late: bool| {
        let mut ledger = Ledger::default();
        let owner = Name::new("a");
        ledger.restore(&owner, LEG, Holding { qty: number("4"), entry_price: Some(number("100")) });
        let close = fill("by hand", Side::Sell, Decimal::TWO, START);
        let close = Posting { leg: LEG, change: -close.qty, cause: None, trade: Trade::of(&close) };
        if !is_late {
            ledger.post_outside(START, &contract(), &close);
        }
        for ((change, price), time_ms) in own.iter().zip(START.millis() + 1..) {
            let change = number(change);
            let price = Some(number(price));
            ledger.post(START, &contract(), &owner, Posting { leg: LEG, change, cause: None, trade: Trade::at(price) });
            let fill = FillKey { venue_id: "own".into(), fill_id: Name::new(format!("{time_ms}")) };
            ledger.history.add(Booked {
                owner: owner.clone(),
                leg: LEG,
                change,
                price,
                time_ms,
                is_close: false,
                fill,
            });
        }
        if is_late {
            ledger.post_outside(START, &contract(), &close);
        }
        ledger.holding(&owner, LEG).entry_price
    };
    for (own, price) in [
        (&[("2", "130")][..], "115"),
        (&[("-1", "500"), ("1", "140")], "120"),
        (&[("4", "130"), ("-4", "500"), ("4", "150")], "140"),
        (&[("-3", "90")], "90"),
    ] {
        assert_eq!([price_after(own, false), price_after(own, true)], [Some(number(price)); 2], "{own:?}");
    }
}

#[test]
fn outside_trades_keep_the_sum_and_never_enlarge_or_turn_a_strategys_position() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut tenths = |range| Decimal::new(random.i64(range), 1);
        let sizes = ["a", "b", "c"].map(|name| (name, tenths(-50..50).to_string()));
        let mut books = holding(&sizes.each_ref().map(|(name, qty)| (*name, qty.as_str())));
        for step in 0..20 {
            let of_strategies = |books: &Positions| ["a", "b", "c"].map(|name| books.holding(&name.into(), LEG).qty);
            let change = tenths(-40..40);
            let total = books.ledger.total(LEG);
            let before = of_strategies(&books);
            books.on_outside_fill(START, LEG, fill(&step.to_string(), side_of(change), change.abs(), START));
            assert_eq!(books.ledger.total(LEG), total + change, "seed {seed}");
            assert_eq!(std::iter::from_fn(|| books.next_entry()).map(|entry| entry.change).sum::<Decimal>(), change);
            for (before, after) in before.into_iter().zip(of_strategies(&books)) {
                assert!(after.abs() <= before.abs() && after * before >= Decimal::ZERO, "seed {seed}");
            }
        }
    }
}
