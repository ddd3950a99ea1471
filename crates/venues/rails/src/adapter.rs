//! The venue's entry in the gateway's list.

use ordergate_venue::Adapter;

pub static ADAPTER: Adapter =
    Adapter { name: "rails", new: crate::new, environment_of, takes_wildcards: false, has_margin_mode: false };

fn environment_of(host: &str) -> Option<&'static str> {
    let (_, domain) = host.split_once('.')?;
    match domain {
        "rails.xyz" => Some("production"),
        "sandbox.rails.xyz" => Some("sandbox"),
        _ => None,
    }
}
