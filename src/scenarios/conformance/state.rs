//! Markets, positions, balances and prices have one form, and agree with the venue's own books.

use ordergate_base::time::{ms, secs};
use ordergate_protocol::{BboEvent, Decimal, Event, MarketState, PositionsEvent, Reply, Side};
use serde_json::{Value, json};

use super::{on_each, on_each_future};
use crate::scenarios::world::World;

fn read(world: &mut World, bot: usize, op: &str) -> Reply {
    serde_json::from_value(world.ask(bot, json!({"op": op, "account": "main"}))).unwrap()
}

fn subscription(op: &str, channel: &str) -> Value {
    json!({"op": op, "account": "main", "channel": channel})
}

#[track_caller]
fn follow_market(world: &mut World, channel: &str) {
    let subscribe = json!({"op": "subscribe", "account": "main", "market": world.markets[0], "channel": channel});
    assert_eq!(world.ask(0, subscribe)["error"], Value::Null);
}

fn positions_told(world: &World, bot: usize) -> Vec<&PositionsEvent> {
    let events = world.bots[bot].events.iter();
    events.filter_map(|event| if let Event::Positions(all) = event { Some(all) } else { None }).collect()
}

fn last_bbo(world: &World) -> Option<&BboEvent> {
    world.bots[0].events.iter().rev().find_map(|event| if let Event::Bbo(bbo) = event { Some(bbo) } else { None })
}

/// How many reads of positions or balances the gateway has sent.
fn reads(world: &World) -> usize {
    let is_one =
        |call: &str| ["osition", "balance", "accounts/asset", "/account"].iter().any(|part| call.contains(part));
    world.net.sent.iter().flatten().filter(|(_, call)| call.starts_with("GET http") && is_one(call)).count()
}

#[test]
fn an_order_that_is_rounded_by_the_markets_rules_is_accepted() {
    on_each("--still", "", |world| {
        let market = world.market_info();
        let number = world.market_number(0);
        let truth = &world.backend().floor.markets[number];
        assert_eq!((market.state, market.tick, market.step), (MarketState::Trading, Some(truth.tick), Some(truth.lot)));
        assert_eq!(market.base.as_deref(), Some("ETH"));
        let ragged = Decimal::new(123_456_789_012, 12);
        let price = market.round_price(Side::Buy, world.price(0, -200) + ragged);
        world.place(0, "o", json!({"price": price, "qty": market.round_qty(Decimal::ONE + ragged)}));
        world.until(secs(1), |world| world.stat("open") == 1);
        assert_eq!(read(world, 0, "markets").markets.unwrap().len(), 2);
    });
}

#[test]
fn the_markets_channel_tells_of_a_market_that_goes() {
    on_each("--still", "", |world| {
        let states = |world: &World| -> Vec<_> {
            let of = |event: &Event| if let Event::Markets(all) = event { Some(all.markets[0].state) } else { None };
            world.bots[0].events.iter().filter_map(of).collect()
        };
        world.ask(0, subscription("subscribe", "markets"));
        world.run(secs(1));
        assert_eq!(states(world), [MarketState::Trading]);
        let market = world.markets[0];
        let other = world.markets[1];
        let config = super::account_table("main", &world.status().venue, "demo");
        world.reload(&config.replace(&format!("{market:?}, "), ""));
        world.run(secs(1));
        let Some(Event::Markets(last)) = world.bots[0].events.iter().rfind(|event| matches!(event, Event::Markets(_)))
        else {
            unreachable!()
        };
        assert_eq!(last.markets.iter().map(|row| row.market.as_str()).collect::<Vec<_>>(), [other]);
    });
}

#[test]
fn a_position_has_the_accounts_size_and_the_strategys_part_as_soon_as_it_has_filled() {
    on_each_future(|world| {
        let other = world.join("b");
        assert_eq!(read(world, 0, "positions").positions, Some(Vec::new()));
        world.take(0, "buy", "3");
        world.take(other, "buy", "2");
        for (bot, own) in [(0, 3), (other, 2)] {
            let reply = read(world, bot, "positions");
            let [row] = &reply.positions.unwrap()[..] else { panic!("not one position") };
            assert_eq!((row.qty, row.own, reply.stale), (world.venue_position(), own.into(), false));
            assert_eq!(row.entry_price, Some(world.price(0, 5)));
            assert!(reply.age_ms.unwrap() < 2000);
        }
    });
}

#[test]
fn balances_follow_orders_and_fills() {
    on_each("--still", "", |world| {
        let quote = world.market_info().quote.unwrap();
        let cash = |world: &mut World| {
            read(world, 0, "balances").balances.unwrap().into_iter().find(|row| row.asset == quote).unwrap()
        };
        let opening = cash(world);
        assert_eq!([opening.total, opening.available], [Decimal::from(100_000_000); 2]);
        world.rest(0, 0, "o");
        world.run(secs(3));
        let resting = cash(world);
        assert!(resting.total == opening.total && resting.available < opening.available, "{resting:?}");
        world.take(0, "buy", "1");
        assert!(cash(world).total < opening.total);
    });
}

#[test]
fn ten_strategies_that_ask_cost_what_one_does() {
    on_each_future(|world| {
        let cost = |world: &mut World, bots: &[usize]| {
            world.run(secs(60));
            world.net.sent = Some(Vec::new());
            for _ in 0..60 {
                for (bot, op) in bots.iter().flat_map(|bot| [(*bot, "positions"), (*bot, "balances")]) {
                    world.tell(bot, json!({"op": op, "account": "main"}));
                }
                world.run(ms(250));
            }
            reads(world)
        };
        let bots: Vec<_> = (0..10).map(|index| world.join(&format!("s{index}"))).collect();
        let of_one = cost(world, &bots[..1]);
        let of_ten = cost(world, &bots);
        println!("{of_one} reads for one, {of_ten} for ten");
        assert!(of_one > 0 && of_ten <= of_one + 1 && of_ten <= 18);
        let replies = &world.bots[bots[9]].replies;
        assert!(replies.len() == 121 && replies.values().all(|reply| reply["ok"] == true));
    });
}

#[test]
fn a_channel_starts_with_a_snapshot_and_is_read_only_while_somebody_listens() {
    on_each_future(|world| {
        world.take(0, "buy", "1");
        world.net.sent = Some(Vec::new());
        world.run(secs(120));
        let unasked = reads(world);
        for channel in ["positions", "balances"] {
            world.ask(0, subscription("subscribe", channel));
        }
        world.run(secs(5));
        assert!(world.bots[0].events.iter().any(|event| matches!(event, Event::Balances(_))));
        // Somebody trades on the account outside the gateway.
        world.place_foreign(20, 2);
        world.run(secs(5));
        let told: Vec<_> =
            positions_told(world, 0).iter().map(|all| (all.positions[0].qty, all.positions[0].own)).collect();
        assert_eq!(told, [(1.into(), 1.into()), (3.into(), 1.into())]);
        world.ask(0, subscription("unsubscribe", "positions"));
        world.leave(0);
        world.run(secs(30));
        world.net.sent = Some(Vec::new());
        world.run(secs(120));
        assert!(reads(world) <= unasked + 2, "{} reads, and {unasked} before", reads(world));
    });
}

#[test]
fn figures_that_cannot_be_read_are_stale_or_missing_and_never_a_flat_book() {
    on_each_future(|world| {
        world.take(0, "buy", "1");
        world.ask(0, subscription("subscribe", "positions"));
        world.run(secs(3));
        world.net.faults.unreachable = true;
        world.cut_sockets();
        world.until(secs(15), |world| positions_told(world, 0).last().is_some_and(|all| all.stale));
        let reply = read(world, 0, "positions");
        assert!(reply.stale && reply.age_ms.unwrap() >= 10_000 && reply.warning.is_some(), "{reply:?}");
        assert_eq!(reply.positions.unwrap()[0].qty, Decimal::ONE);

        world.restart();
        for op in ["positions", "balances"] {
            assert_eq!(world.ask(0, json!({"op": op, "account": "main"}))["error"]["code"], "venue_down");
        }
        world.ask(0, subscription("subscribe", "positions"));
        world.net.faults.unreachable = false;
        world.until(secs(90), |world| positions_told(world, 0).last().is_some_and(|all| !all.stale));
        assert!(positions_told(world, 0).iter().all(|all| all.positions[0].qty == Decimal::ONE));
    });
}

#[test]
fn a_strategy_sees_the_money_and_the_markets_that_it_has_a_right_to() {
    on_each("--still", "", |world| {
        let config = super::account_table("main", &world.status().venue, "demo");
        let other = world.join("b");
        world.take(other, "buy", "1");
        let strategies = format!("[strategies.a]\nmarkets = ['{}']\n[strategies.b]", world.markets[1]);
        world.reload(&format!("[access]\nunlisted_strategies = false\n{config}{strategies}"));
        assert_eq!(read(world, 0, "markets").markets.unwrap().len(), 1);
        assert_eq!(read(world, 0, "positions").positions, Some(Vec::new()));
        let stranger = world.observer(1000);
        let admin = world.admin();
        let of_b = json!({"op": "positions", "account": "main", "strategy": "b"});
        assert_ne!(world.ask(admin, of_b.clone())["positions"][0]["own"], "0");
        assert_eq!(world.ask(0, of_b)["error"]["code"], "forbidden");
        for name in ["positions", "balances"] {
            for request in [json!({"op": name, "account": "main"}), subscription("subscribe", name)] {
                assert_eq!(world.ask(stranger, request)["error"]["code"], "forbidden");
            }
        }
    });
}

#[test]
fn the_best_bid_and_ask_come_when_they_change_and_are_withdrawn_with_the_feed() {
    on_each("--still", "", |world| {
        let is_true = |world: &mut World| {
            let best = (Some(world.price(0, -5)), Some(world.price(0, 5)));
            last_bbo(world).is_some_and(|bbo| (bbo.bid, bbo.ask) == best && bbo.bid_qty == Some(100.into()))
        };
        follow_market(world, "bbo");
        world.until(secs(3), is_true);
        let told = |world: &World| world.bots[0].events.iter().filter(|event| matches!(event, Event::Bbo(_))).count();
        let before = told(world);
        world.rest(0, 0, "deep");
        world.run(secs(1));
        assert_eq!(told(world), before);
        world.move_price(30);
        assert!(is_true(world));
        world.cut_sockets();
        world.until(secs(1), |world| last_bbo(world).is_some_and(|bbo| bbo.stale && bbo.bid.is_none()));
        world.until(secs(30), is_true);
    });
}

#[test]
fn a_future_has_a_mark_price_and_funding() {
    on_each_future(|world| {
        follow_market(world, "mark");
        for ticks in [0, 30] {
            world.move_price(ticks);
            world.run(secs(2));
            let mid = world.price(0, 0);
            let Some(Event::Mark(mark)) = world.bots[0].events.iter().rfind(|event| matches!(event, Event::Mark(_)))
            else {
                panic!("no mark price")
            };
            assert_eq!(mark.mark_price, mid);
            assert!(
                mark.funding_rate.is_some_and(|rate| rate > Decimal::ZERO && rate < Decimal::new(1, 3)),
                "{mark:?}"
            );
        }
    });
}

#[test]
fn the_average_price_is_that_of_the_fills_and_outlasts_a_restart() {
    on_each("--still", "", |world| {
        let limit = world.price(0, 10);
        world.place(0, "o", json!({"price": limit, "qty": "250"}));
        world.run(secs(1));
        let average = Some((world.price(0, 5) + limit) / Decimal::TWO);
        assert_eq!((world.bots[0].orders["o"].filled, world.bots[0].orders["o"].avg_price), (200.into(), average));
        world.restart();
        let reply = world.ask(0, json!({"op": "order", "account": "main", "client_order_id": "o"}));
        assert_eq!(serde_json::from_value::<Reply>(reply).unwrap().orders.unwrap()[0].avg_price, average);
    });
}
