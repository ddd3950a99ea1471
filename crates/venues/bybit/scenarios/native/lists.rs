//! Lists are whole, hold no row twice, and cost the same beside a busy neighbour.

use super::*;

/// Somebody else's orders come and go.
fn crowd(desk: &mut Desk, count: usize) {
    for _ in 0..count {
        let order = desk.world.place_foreign(-200, 1);
        let now = desk.world.venue_now();
        desk.world.venue.cancel_foreign(now, order);
    }
    desk.run(ms(100));
}

/// The ids on each page, up to the last. Also how many calls that has cost.
fn pages(desk: &mut Desk, target: &str, mut between: impl FnMut(&mut Desk)) -> (Vec<Vec<String>>, usize) {
    let calls = |desk: &Desk| desk.world.count_sent(target.split('?').next().unwrap());
    let mut pages = Vec::new();
    let mut cursor = String::new();
    let before = calls(desk);
    for _ in 0..20 {
        let reply = desk.get("x", &format!("{target}&cursor={cursor}"));
        let rows = reply["result"]["list"].as_array().unwrap_or_else(|| panic!("{reply}"));
        pages.push(rows.iter().map(|row| row["orderId"].as_str().unwrap().to_owned()).collect());
        cursor = reply["result"]["nextPageCursor"].as_str().unwrap().to_owned();
        if cursor.is_empty() {
            return (pages, calls(desk) - before);
        }
        between(desk);
    }
    panic!("the list has no end: {pages:?}")
}

fn chunks(ids: &[String], size: usize) -> Vec<Vec<String>> {
    ids.chunks(size).map(<[String]>::to_vec).collect()
}

#[test]
fn a_history_costs_no_more_beside_a_busier_neighbour_also_after_a_restart() {
    let costs = [150, 600].map(|busy| {
        let mut desk = Desk::new("", "");
        let mut own = Vec::new();
        for _ in 0..2 {
            own.insert(0, desk.trade("x", "Buy", "1"));
            own.insert(0, desk.place("x", json!({"timeInForce": "IOC"})));
            crowd(&mut desk, busy);
        }
        own.insert(0, desk.place_directly(json!({"orderType": "Market", "side": "Sell"})));
        crowd(&mut desk, busy);
        [false, true].map(|restarts| {
            if restarts {
                desk.restart();
            }
            desk.run(secs(5));
            let (pages, calls) = pages(&mut desk, &format!("order/history?{LINEAR}&limit=2"), |_| {});
            assert_eq!(pages, chunks(&own, 2), "{busy}, {restarts}");
            assert_eq!(
                desk.listed("x", &format!("order/history?{LINEAR}&orderStatus=Cancelled"), "orderId"),
                [own[1].as_str(), &own[3]]
            );
            calls
        })
    });
    assert_eq!(costs[0], costs[1]);
}

#[test]
fn executions_are_found_behind_a_neighbours_also_after_a_restart() {
    let mut desk = Desk::on("bybit --still --tier vip5", "tier = 'vip5'", "");
    let own = [desk.trade("x", "Buy", "1"), desk.trade("x", "Buy", "1")];
    for _ in 0..22 {
        let request = vec![order(json!({"orderType": "Market", "qty": "0.01"})); 20];
        desk.post("y", "order/create-batch", json!({"category": "linear", "request": request}));
    }
    for _ in 0..2 {
        desk.run(secs(5));
        let (pages, calls) = pages(&mut desk, &format!("execution/list?{LINEAR}&limit=1"), |_| {});
        assert_eq!(pages, [[own[1].as_str()], [&own[0]]]);
        assert!(calls <= 6, "{calls}");
        desk.restart();
    }
}

#[test]
fn no_row_comes_twice_when_orders_come_and_go_between_two_pages() {
    let mut desk = Desk::new("", "");
    let batch = json!({"category": "linear", "request": vec![order(json!({})); 6]});
    desk.post("x", "order/create-batch", batch);
    desk.run(ms(100));
    let all = desk.open_ids("x");
    let mut last_given = all.iter().skip(1).step_by(2).cloned().collect::<Vec<_>>().into_iter();
    let (open, _) = pages(&mut desk, &format!("order/realtime?{LINEAR}&limit=2"), |desk| {
        desk.post("x", "order/cancel", in_eth(json!({"orderId": last_given.next()})));
        desk.place("x", json!({}));
        desk.run(ms(100));
    });
    assert_eq!(open, chunks(&all, 2));

    desk.post("x", "order/cancel-all", in_eth(json!({})));
    desk.run(secs(1));
    let ended = desk.listed("x", &format!("order/history?{LINEAR}"), "orderId");
    let (history, _) =
        pages(&mut desk, &format!("order/history?{LINEAR}&limit=3"), |desk| _ = desk.trade("x", "Buy", "1"));
    assert_eq!(history, chunks(&ended, 3));
}

#[test]
fn open_orders_cost_one_call_however_many_others_there_are() {
    let mut desk = Desk::new("", "");
    let own = desk.place("x", json!({}));
    (0..300).for_each(|_| _ = desk.world.place_foreign(-200, 1));
    desk.run(ms(100));
    assert_eq!(pages(&mut desk, &format!("order/realtime?{LINEAR}"), |_| {}), (vec![vec![own]], 1));
}

#[test]
fn a_cursor_that_no_page_has_given_is_refused() {
    let mut desk = Desk::new("", "");
    assert_eq!(desk.get("x", &format!("order/history?{LINEAR}&cursor=og-zz"))["retCode"], 10001);
}
