//! The simulators' switches, seen by a client that speaks to the venue itself.

use ordergate::sim::{self, Simulator};
use ordergate_sim::features::Feature;
use serde_json::{Value, json};

use crate::rig::market;
use crate::venue_client::{Client, Liquidation, RegionBlock};
use crate::venues::{self, bybit, rails};

#[test]
fn a_delisted_market_loses_its_orders_and_its_name() {
    for venue in venues::ALL {
        let code = venue.codes.delisted;
        let client = Client::start(venue, &[]);
        let is_listed = || (venue.lists_eth)(&client);
        client.place().unwrap();
        client.switch("delist?market=ETH&");
        assert_eq!((is_listed(), client.open_orders(), client.place()), (false, Some(vec![]), Err(code.into())));
        client.switch("delist?market=ETH&undo");
        assert_eq!((is_listed(), client.place()), (true, Ok(())));
    }
}

#[test]
fn a_disabled_market_keeps_its_orders_and_takes_no_more() {
    for venue in venues::ALL {
        let code = venue.codes.disabled;
        let client = Client::start(venue, &["--disable", market(venue.name)]);
        assert_eq!(client.place(), Err(code.into()));
        client.switch("disable?market=ETH&undo");
        client.place().unwrap();
        client.switch("disable?market=ETH&");
        assert_eq!((client.place(), client.open_orders().unwrap().len()), (Err(code.into()), 1));
    }
}

#[test]
fn a_liquidation_shrinks_the_position_by_a_fill_that_names_its_cause() {
    for venue in venues::ALL {
        let Some(Liquidation { market, position, history, mark }) = venue.liquidation else { continue };
        let client = Client::start(venue, &[]);
        let held = || position(&client);
        client.switch(&format!("order?market={market}&side=buy&price=60010&qty=3"));
        client.switch(&format!("liquidate?market={market}&qty=1"));
        assert_eq!(held().as_str().unwrap().trim_end_matches(['0', '.']), "2");
        assert!(history(&client).to_string().contains(mark), "{}", venue.name);
        client.switch(&format!("liquidate?market={market}"));
        assert_eq!(held(), Value::Null);
    }
}

#[test]
fn a_lowered_limit_is_told_and_enforced() {
    for venue in venues::ALL {
        let code = venue.codes.rate_limited;
        let client = Client::start(venue, &[]);
        client.switch("limit?to=1");
        assert!((venue.call_for_limit)(&client).whole.contains("-limit: 1\r\n"), "{}", venue.name);
        assert!((0..4).any(|_| client.place() == Err(code.into())), "{}", venue.name);
        client.switch("limit?undo");
        assert_eq!(client.place(), Ok(()));
    }
}

#[test]
fn a_lowered_cap_refuses_the_next_order() {
    for venue in venues::ALL {
        let code = venue.codes.cap_full;
        let client = Client::start(venue, &[]);
        client.switch("cap?to=1");
        assert_eq!([client.place(), client.place()], [Ok(()), Err(code.into())]);
        client.switch("cap?undo");
        assert_eq!(client.place(), Ok(()));
    }
}

#[test]
fn a_region_block_answers_calls_and_dials_with_the_page_of_the_cdn() {
    for venue in venues::ALL {
        let Some(RegionBlock { call_path: path, socket_path, words }) = venue.region_block else { continue };
        let client = Client::start(venue, &["--region-block"]);
        let reply = client.call(path, "");
        assert!(reply.status == 403 && reply.whole.contains(words), "{}", reply.whole);
        assert_eq!(client.dial(socket_path).unwrap_err().0, 403);
        client.switch("region-block?undo");
        assert_eq!((client.call(path, "").status, client.sim.stats()["bans"].take()), (200, json!(0)));
        client.switch("region-block");
        assert_eq!(client.call(path, "").status, 403);
    }
}

#[test]
fn another_clients_order_is_listed_until_it_is_undone() {
    for venue in venues::ALL {
        let client = Client::start(venue, &[]);
        client.place().unwrap();
        client.switch("order?market=ETH&side=sell&price=2600&qty=2");
        assert_eq!(client.open_orders().unwrap().len(), 2);
        client.switch("order?undo");
        let left = client.open_orders().unwrap();
        assert!(left.len() == 1 && left[0]["price"].as_str().unwrap().starts_with("2400"), "{left:?}");
    }
}

#[test]
fn a_key_is_replaced_with_or_without_the_old_one() {
    for venue in venues::ALL {
        let mut client = Client::start(venue, &[]);
        client.switch("key?key=second&secret=two&keep-old");
        assert!(client.open_orders().is_some() && client.log_in("second", "two") && client.place().is_ok());
        assert!(!client.log_in("second", "demo") && client.log_in("demo", "demo"));
        client.switch("key?revoke=demo");
        assert!(client.open_orders().is_none(), "its token goes with it");
        assert!(!client.log_in("demo", "demo") && client.log_in("second", "two"));
        assert_eq!(client.http("POST", "/sim/key", &[], "key=third&secret=a%2Bb").status, 200);
        assert!(!client.log_in("second", "two") && client.log_in("third", "a+b"));
        assert_eq!(client.open_orders().unwrap().len(), 1, "it is the same account");
        client.switch("key?undo");
        assert!(!client.log_in("third", "a+b") && client.log_in("demo", "demo"));
    }
}

#[test]
fn a_bad_call_is_refused_with_its_reason() {
    for (call, reason) in [
        ("delist", "`market` is missing"),
        ("delist?market=eth-usdt", "the markets are BTC-USDT, ETH-USDT"),
        ("disable?market=ETH&undo=false", "`undo` takes no value"),
        ("limit?to=0", "from 1 to"),
        ("limit?to=5&undo", "takes no other parameter"),
        ("cap?too=5", "unknown parameter `too`"),
        ("order?market=ETH&side=buy&price=2400.01&qty=1", "multiple of 0.05"),
        ("order?market=ETH&side=buy&price=2400&qty=79228162514264337593543950335", "at most"),
        ("liquidate?market=ETH&", "no position"),
        ("key?key=demo&secret=new&keep-old", "same name"),
        ("key?revoke=other", "no such key"),
        ("trade?market=ETH&side=buy&qty=1&position=1", "position index"),
    ] {
        Client::start(&rails::VENUE, &[]).assert_refused(call, reason);
    }
    assert_eq!(Client::start(&bybit::VENUE, &[]).try_switch("hedged").status, 404);
    assert_eq!(
        Simulator::start("rails", &["--hedge"]).err().unwrap().to_string(),
        "--hedge: only Bybit has a hedge mode"
    );
}

#[test]
fn a_switch_that_a_venue_lacks_is_refused_with_the_venues_that_have_it() {
    for (call, feature) in [
        ("region-block", Feature::RegionBlock),
        ("expire?market=ETH&", Feature::ExpiringContracts),
        ("balance?asset=USDT&to=1", Feature::SpotCoins),
        ("hedge", Feature::HedgeMode),
        ("tpsl?market=ETH&trigger=2400&qty=1", Feature::TpslOrders),
    ] {
        for venue in venues::ALL.iter().filter(|venue| !sim::facts(venue.name).has(feature)) {
            let reply = Client::start(venue, &[]).try_switch(call);
            let error = reply.json["error"].as_str().unwrap_or_default().to_lowercase();
            assert!(reply.status == 400 && error.starts_with("only "), "{call}: {}", reply.whole);
            for other in sim::venues() {
                assert_eq!(error.contains(other.name), other.has(feature), "{error}");
            }
        }
    }
}

#[test]
fn every_simulated_venue_is_in_the_list_of_these_tests() {
    assert!(venues::ALL.iter().map(|venue| venue.name).eq(sim::venues().map(|venue| venue.name)));
}
