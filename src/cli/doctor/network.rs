//! The way to each of a venue's hosts: name lookup, connection and TLS. No request is sent, so no budget is spent.

use std::collections::BTreeSet;
use std::time::Duration;

use ordergate_base::text::listed;
use ordergate_base::time::secs;
use ordergate_venue::Hosts;
use ordergate_venue::checkup::Checkup;
use tokio::time::Instant;

use crate::net::{Connector, Egress, Origin};

const PATIENCE: Duration = secs(5);

/// Returns whether every host can be reached.
pub(super) async fn check(hosts: Hosts, egress: &Egress, checkup: &mut Checkup) -> anyhow::Result<bool> {
    let connector = Connector::new(egress)?;
    let origins: BTreeSet<_> = hosts.all().into_iter().filter_map(|url| Origin::of(&url.parse().ok()?)).collect();
    let mut reachable = true;
    for origin in origins {
        if let Err((step, why)) = check_host(&connector, &origin, egress, checkup).await {
            checkup.fail(&step, why);
            reachable = false;
        }
    }
    Ok(reachable)
}

/// The error is the step that failed, and why, with what to do.
async fn check_host(
    connector: &Connector,
    origin: &Origin,
    egress: &Egress,
    checkup: &mut Checkup,
) -> Result<(), (String, String)> {
    let name = format!("lookup {}", egress.proxy.as_ref().map_or(&origin.host, |proxy| &proxy.host));
    let advice = "check this host's DNS, and `endpoints` and `network` in the config";
    let (addresses, _) = step(&name, advice, connector.first_hop(origin)).await?;
    checkup.ok(&name, listed(addresses.iter().map(|address| address.ip().to_string())));

    let name = format!("connect {origin}");
    let advice = "check the firewall, and `endpoints` and `network` in the config";
    let (stream, took) = step(&name, advice, connector.connect(origin, &addresses)).await?;
    let from = stream.local_addr().map_or(String::new(), |local| format!(" from {}", local.ip()));
    let way = egress.proxy.as_ref().map_or(String::new(), |proxy| format!(" by the proxy {proxy}"));
    checkup.ok(&name, format!("{took:.1?}{from}{way}"));

    let name = format!("TLS {origin}");
    if !origin.tls {
        checkup.note(&name, "none; only a simulator is used without");
        return Ok(());
    }
    let advice = "check this host's date and its CA certificates, or `ca_file` in the config";
    let (_, took) = step(&name, advice, connector.secure(origin, stream)).await?;
    checkup.ok(&name, format!("{took:.1?}, and the certificate is valid"));
    Ok(())
}

async fn step<T>(
    name: &str,
    advice: &str,
    work: impl Future<Output = Result<T, String>>,
) -> Result<(T, Duration), (String, String)> {
    let start = Instant::now();
    let result = tokio::time::timeout(PATIENCE, work).await.unwrap_or(Err(format!("no answer in {PATIENCE:?}")));
    result.map(|done| (done, start.elapsed())).map_err(|why| (name.to_owned(), format!("{why}; {advice}")))
}
