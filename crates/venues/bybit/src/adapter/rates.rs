//! `ordergate rates`: the rates that an institution shares out among its UIDs.

use ordergate_protocol::RestCall;
use ordergate_venue::command::{Action, Command, Flag, Next, Page, Takes, Values};
use serde_json::{Value, json};

pub(super) const COMMAND: Command = Command {
    name: "rates",
    about: "Query and set Bybit's rates for institutions",
    actions: &[
        Action {
            name: "query",
            about: "The rates of some UIDs",
            flags: &[Flag { name: "uids", value_name: "UIDS", help: Some("Separated by commas"), takes: Takes::Text }],
            first_call: query,
        },
        Action {
            name: "query-all",
            about: "The rates of all masters and sub-accounts",
            flags: &[],
            first_call: |account, _| RestCall::new(account, "GET", "/v5/apilimit/query-all"),
        },
        Action {
            name: "query-cap",
            about: "The caps, and how much of them is in use",
            flags: &[],
            first_call: |account, _| RestCall::new(account, "GET", "/v5/apilimit/query-cap"),
        },
        Action {
            name: "set",
            about: "Set the rate of some UIDs; the account's `allow_writes` must list /v5/apilimit/set",
            flags: &[
                Flag { name: "uids", value_name: "UIDS", help: None, takes: Takes::Text },
                Flag {
                    name: "biz-type",
                    value_name: "BIZ_TYPE",
                    help: None,
                    takes: Takes::OneOf(&["SPOT", "DERIVATIVES", "OPTIONS"]),
                },
                Flag { name: "rate", value_name: "RATE", help: Some("Requests a second"), takes: Takes::Number },
            ],
            first_call: set,
        },
    ],
    read,
};

fn query(account: &str, values: &Values) -> RestCall {
    let uids = values["uids"].as_str().expect("the flag takes text");
    let mut call = RestCall::new(account, "GET", "/v5/apilimit/query");
    call.query.insert("uids".into(), uids.into());
    call
}

fn set(account: &str, values: &Values) -> RestCall {
    let row = json!({"uids": values["uids"], "bizType": values["biz-type"], "rate": values["rate"]});
    let mut call = RestCall::new(account, "POST", "/v5/apilimit/set");
    call.body = Some(json!({"list": [row]}).to_string());
    call
}

fn read(call: &RestCall, body: &Value) -> Result<Page, String> {
    if body["retCode"] != 0 {
        return Err(format!("the venue answered: {body}"));
    }
    let result = &body["result"];
    let rows = result["list"].as_array().or(result["result"].as_array()).ok_or("the reply has no rows")?;
    let cursor = result["nextPageCursor"].as_str().unwrap_or_default();
    let next = if rows.iter().any(|row| row["success"] == false) {
        Next::Failed("the venue refused the rate")
    } else if cursor.is_empty() || rows.is_empty() {
        Next::Done
    } else {
        let mut call = call.clone();
        call.query.insert("cursor".into(), cursor.into());
        Next::Call(Box::new(call))
    };
    Ok(Page { rows: rows.clone(), next })
}
