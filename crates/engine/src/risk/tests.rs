use ordergate_protocol::{Place, Side};
use ordergate_venue::{AmendStyle, Placement};

use super::*;
use crate::orders::tests::{START, new_order, number};
use crate::orders::{NewOrder, Orders, Terms};
use crate::positions::Contract;
use crate::positions::tests::{holding, read};
use crate::settings::Sizes;

const TOUCH: Option<(Decimal, Decimal)> = Some((Decimal::ONE_THOUSAND, Decimal::ONE_THOUSAND));
static A: Name = Name::new_static("a");

fn sell(qty: &str) -> Place {
    Place::limit("main", "M", "o", Side::Sell, Decimal::ONE_THOUSAND, number(qty))
}

fn proposal<'a>(strategy: &'a Name, place: &'a Placement) -> Proposal<'a> {
    let terms = Terms::of(place);
    let old = Footprint::default();
    Proposal {
        strategy,
        market: 0,
        inverse: false,
        is_spot: false,
        place,
        protective: false,
        terms,
        old,
        touch: TOUCH,
        leaving: false,
        is_overdue: false,
    }
}

fn exit(risk: &Risk, positions: &Positions, strategy: &str, place: &Place) -> Exit {
    classify(risk.stakes(positions), &proposal(&strategy.into(), &place.clone().into()))
}

fn queue_exit(risk: &mut Risk, strategy: &str, qty: &str) {
    let mut orders = Orders::new(AmendStyle::InPlace);
    let clearance = Clearance { class: Class::RestingExit, ..Clearance::default() };
    orders.place(1, START, NewOrder { clearance, ..new_order(strategy, "o", Side::Sell, "1000", qty) });
    let change = orders.next_change(START).unwrap();
    risk.apply(&orders[1], false, &change);
}

/// The words of the refusal by the account's limits, if there is one.
fn refusal(positions: &Positions, sizes: Sizes, proposal: &Proposal<'_>) -> Option<String> {
    let table = RiskLimits { sizes, ..RiskLimits::default() };
    let limits = Limits { account: Some(&table), ..Limits::default() };
    let verdict = clear(START, Risk::default().stakes(positions), &mut Rates::new(None), limits, proposal, Exit::No);
    verdict.err().map(|refusal| refusal.error.message)
}

#[test]
fn an_exit_shrinks_the_strategys_own_position_on_its_own_leg() {
    let mut risk = Risk::default();
    let books = holding(&[("a", "5")]);
    let reduce_only = Place { reduce_only: true, ..sell("5") };
    assert_eq!([sell("5"), sell("5.1")].map(|place| exit(&risk, &books, "a", &place)), [Exit::OfOwn, Exit::No]);
    assert_eq!(exit(&risk, &books, "b", &reduce_only), Exit::No);
    assert_eq!(exit(&risk, &books, "a", &Place { position_index: Some(2), ..sell("5") }), Exit::No);
    queue_exit(&mut risk, "a", "3");
    assert_eq!([&sell("3"), &reduce_only].map(|place| exit(&risk, &books, "a", place)), [Exit::No, Exit::No]);
    let close = Place { order_type: OrderType::Market, ..reduce_only };
    assert_eq!(exit(&risk, &books, "a", &close), Exit::OfOwn);
}

#[test]
fn what_nobody_owns_is_closed_only_by_reduce_only_once_and_when_the_venue_has_borne_it_out() {
    let mut risk = Risk::default();
    let mut books = holding(&[("a", "5")]);
    let close = |qty| Place { reduce_only: true, ..sell(qty) };
    read(&mut books, 5, "8");
    assert_eq!(exit(&risk, &books, "b", &close("3")), Exit::No);
    read(&mut books, 7, "8");
    assert_eq!([close("3"), sell("3")].map(|place| exit(&risk, &books, "b", &place)), [Exit::OfUnowned, Exit::No]);
    queue_exit(&mut risk, "b", "2");
    assert_eq!(["1", "2"].map(|qty| exit(&risk, &books, "c", &close(qty))), [Exit::OfUnowned, Exit::No]);
}

#[test]
fn an_opposite_position_makes_no_room_under_the_accounts_limit() {
    let books = holding(&[("b", "-4"), ("c", "4")]);
    let verdict = |qty| {
        refusal(&books, Sizes { max_position: Some(number("5")), ..Sizes::default() }, &proposal(&A, &sell(qty).into()))
    };
    assert_eq!(verdict("1"), None);
    assert!(verdict("1.1").unwrap().contains("5.1 is over max_position 5"));
}

#[test]
fn an_order_is_valued_at_its_worst_price_or_refused() {
    let sizes = Sizes { max_order_value: Some(number("5000")), ..Sizes::default() };
    let verdict = |place: &Place, touch| {
        refusal(&holding(&[]), sizes.clone(), &Proposal { touch, ..proposal(&A, &place.clone().into()) })
    };
    let cheap = Place { price: Some(Decimal::ONE), ..sell("10") };
    assert!(verdict(&cheap, TOUCH).unwrap().contains("order value 10000"));
    let market_buy = Place { order_type: OrderType::Market, side: Side::Buy, ..cheap.clone() };
    assert!(verdict(&market_buy, None).unwrap().contains("no live book"));
    assert_eq!(verdict(&Place { max_slippage: Some(Decimal::ONE), ..market_buy }, None), None);
    assert_eq!(verdict(&Place { post_only: true, ..cheap }, None), None);
}

#[test]
fn a_limit_in_dollars_is_not_held_against_another_currency() {
    let priced_in =
        |name: &str, quote: &str| Contract { name: name.into(), quote: Some(quote.into()), ..Contract::default() };
    let verdict = |other: &str| {
        let mut books = holding(&[]);
        books.set_contracts(vec![priced_in("M", "BTC"), priced_in("N", other)]);
        refusal(
            &books,
            Sizes { max_open_value: Some(number("5000")), ..Sizes::default() },
            &proposal(&A, &sell("1").into()),
        )
    };
    assert_eq!(verdict("BTC"), None);
    assert!(verdict("USDT").unwrap().contains("M is priced in BTC, unlike N"));
}
