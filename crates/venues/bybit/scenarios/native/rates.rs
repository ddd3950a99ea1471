//! Bybit's limits on endpoints and on sessions, as a bot meets them.

use super::*;

#[test]
fn an_endpoint_has_the_rate_that_bybit_publishes_for_it() {
    let mut desk = Desk::new("", "");
    let target = "asset/transfer/query-account-coin-balance?accountType=FUND&coin=USDT";
    let _pending: Vec<_> = (0..8).map(|_| desk.begin(desk.request("x", target, None))).collect();
    desk.until(ms(500), |desk| desk.world.count_sent("query-account-coin-balance") == 8);
}

#[test]
fn too_many_sessions_on_the_trade_socket_do_not_condemn_the_key() {
    let mut desk = Desk::new("", "");
    let id = desk.place("x", json!({}));
    desk.world.net.tamper = Some(Box::new(|text| {
        let mut reply: Value = serde_json::from_str(text).unwrap();
        if reply["connId"].is_string() {
            (reply["retCode"], reply["retMsg"]) = (10003.into(), "Too many sessions under the same UID".into());
        }
        vec![reply.to_string()]
    }));
    let amended = desk.post("x", "order/amend", in_eth(json!({"orderId": id, "price": "2470"})));
    assert_ne!(amended["retCode"], 10003, "{amended}");
    desk.run(secs(2));
    assert_eq!(desk.post("x", "order/cancel", in_eth(json!({"orderId": id})))["retCode"], 0);
    let status = desk.world.status();
    assert!(status.last_error.as_ref().is_some_and(|why| !why.contains("api_key")), "{:?}", status.last_error);
    assert_eq!(desk.world.stat("open"), 0);
}
