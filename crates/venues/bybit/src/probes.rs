//! What `ordergate doctor` asks Bybit: the key's rights, the tier, the account's modes, and disconnect-cancel-all.

use ordergate_protocol::Name;
use ordergate_venue::checkup::{Checkup, Probe, rows, text};
use serde_json::Value;

use super::account::KEY_PATH;
use super::codes::{Meaning, meaning};
use super::table::PRODUCTS;
use super::{Bybit, Category, margin};

/// A key that expires sooner gets a note.
const FEW_DAYS: u64 = 14;

/// A probe that is given the `result` of a call that succeeded.
fn probe(name: &str, path: &'static str, read: impl Fn(&Value, &mut Checkup) + 'static) -> Probe {
    let own_name = name.to_owned();
    Probe::new(name, path, move |body, checkup| match body["retCode"].as_i64() {
        Some(0) => read(&body["result"], checkup),
        code => {
            let advice = match code.map(meaning) {
                Some(Meaning::Denied(advice)) => advice,
                _ => "look the code up in Bybit's table of errors",
            };
            checkup.fail(&own_name, format!("{} {}; {advice}", body["retCode"], text(&body["retMsg"])));
        }
    })
}

impl Bybit {
    pub(super) fn list_probes(&self) -> Vec<Probe> {
        let tier = self.profile.tier.clone();
        let margin = self.settings.margin;
        let categories: Vec<_> = self.markets.iter().map(|market| market.category).collect();
        let mut probes = vec![
            probe("time", "/v5/market/time", |_, _| {}),
            probe("key", KEY_PATH, move |key, checkup| {
                read_rights(key, &categories, checkup);
                read_tier(key, &tier, checkup);
            }),
            probe("account mode", "/v5/account/info", move |account, checkup| {
                read_account(account, checkup);
                if let Some(margin) = margin {
                    margin::check_up(margin.mode, account, checkup);
                }
            }),
        ];
        for (market, name) in self.markets.iter().zip(self.settings.markets.clone()) {
            if matches!(market.category, Category::Linear | Category::Inverse) && !market.is_wildcard() {
                let query = vec![("category", market.category.name().into()), ("symbol", market.symbol.to_string())];
                let line = format!("position mode {name}");
                let market = Some(name.clone());
                let read = move |positions: &Value, checkup: &mut Checkup| read_mode(positions, &name, checkup);
                probes.push(Probe { market, query, ..probe(&line, "/v5/position/list", read) });
            }
        }
        if let Some(seconds) = self.dcp_seconds {
            let products: Vec<_> = self.products().into_iter().map(|product| PRODUCTS[product].biz_type).collect();
            let read = move |dcp: &Value, checkup: &mut Checkup| {
                for product in &products {
                    read_dcp(dcp, product, seconds.to_string(), checkup);
                }
            };
            probes.push(probe("disconnect-cancel-all", "/v5/account/query-dcp-info", read));
        }
        probes
    }
}

fn read_rights(key: &Value, categories: &[Category], checkup: &mut Checkup) {
    let has = |group: &str, right: &str| rows(&key["permissions"][group]).iter().any(|granted| granted == right);
    let may_trade = |category: &&Category| match category {
        Category::Spot => has("Spot", "SpotTrade"),
        Category::Option => has("Options", "OptionsTrade"),
        _ => has("ContractTrade", "Order") || has("Derivatives", "DerivativesTrade"),
    };
    if text(&key["readOnly"]) == "1" {
        checkup.fail("key", "it is read-only; make a read-write key");
    } else if let Some(category) = categories.iter().find(|category| !may_trade(category)) {
        checkup.fail("key", format!("it may not trade {}; give it that permission", category.name()));
    } else {
        checkup.ok("key", format!("it may trade the configured markets, for UID {}", text(&key["userID"])));
    }
    if has("Wallet", "Withdraw") {
        checkup.note("key", "it may withdraw, which the gateway never needs; take that permission away");
    }
    // A key that is tied to addresses has no deadline.
    match text(&key["deadlineDay"]).parse::<u64>() {
        Ok(days) if days < FEW_DAYS && rows(&key["ips"]).iter().all(|address| address == "*") => {
            checkup.note("key", format!("it expires in {days} days; tie it to this host's address, or make a new one"));
        }
        _ => {}
    }
}

fn read_tier(key: &Value, configured: &Name, checkup: &mut Checkup) {
    let level = text(&key["vipLevel"]);
    let stated = match level.to_ascii_lowercase().replace(['-', ' '], "").as_str() {
        "" | "novip" => "default".to_owned(),
        "vipsupreme" => "supreme".to_owned(),
        other => other.to_owned(),
    };
    if *configured == stated {
        checkup.ok("tier", format!("{configured}, as Bybit says"));
    } else {
        let maker = match text(&key["mktMakerLevel"]).as_str() {
            "" | "0" => String::new(),
            level => format!(" and market maker level {level}"),
        };
        let text = format!("the config says {configured}, and Bybit says {stated}{maker}");
        checkup.note("tier", format!("{text}; correct `tier` unless it is meant"));
    }
}

fn read_account(account: &Value, checkup: &mut Checkup) {
    if text(&account["unifiedMarginStatus"]) == "1" {
        checkup.fail("account mode", "it is a classic account; upgrade it to a unified trading account");
    } else {
        checkup.ok("account mode", format!("unified, with {}", text(&account["marginMode"])));
    }
}

/// Bybit lists only the products for which it has enabled the feature.
fn read_dcp(dcp: &Value, product: &str, seconds: String, checkup: &mut Checkup) {
    let name = format!("disconnect-cancel-all {product}");
    let row = rows(&dcp["dcpInfos"]).iter().find(|row| row["product"] == product && row["dcpStatus"] == "ON");
    match row.map(|row| text(&row["timeWindow"])) {
        Some(window) if window == seconds => checkup.ok(&name, format!("Bybit has it on, at {window} s")),
        Some(window) => {
            let when = "the gateway sets that when it starts, and Bybit takes 10 s to apply it";
            checkup.note(&name, format!("Bybit has it at {window} s, and `dcp_seconds` is {seconds}; {when}"));
        }
        None => {
            let advice = "ask Bybit to enable it for the account, or remove `dcp_seconds`";
            checkup.fail(&name, format!("it is not armed, so orders would outlast a lost connection; {advice}"));
        }
    }
}

fn read_mode(positions: &Value, market: &Name, checkup: &mut Checkup) {
    let name = format!("position mode {market}");
    if rows(&positions["list"]).iter().any(|row| matches!(text(&row["positionIdx"]).as_str(), "1" | "2")) {
        checkup.hedged.push(market.clone());
        checkup.note(&name, "hedge mode: every order needs `position_index`, 1 for the long side or 2 for the short");
    } else {
        checkup.ok(&name, "one-way");
    }
}
