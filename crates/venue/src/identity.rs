//! Which exchange an account's settings lead to, however they are spelt.

use ordergate_protocol::Name;
use secrecy::ExposeSecret;
use url::{Host, Url};

use super::Settings;

/// The host in its one spelling, and the port unless that is the scheme's own.
fn host_and_port(url: &str) -> Option<(String, Option<u16>)> {
    let url = Url::parse(url).ok()?;
    let host = match url.host()? {
        Host::Ipv4(ip) if ip == std::net::Ipv4Addr::LOCALHOST => "localhost".to_owned(),
        Host::Ipv6(ip) if ip.is_loopback() => "localhost".to_owned(),
        host => host.to_string().trim_end_matches('.').to_owned(),
    };
    Some((host, url.port()))
}

impl Settings {
    /// `VENUE:ENVIRONMENT`, and `@HOST` unless the REST host is one of the venue's own. The journal keeps it, so a change
    /// to its form, or a host that is added to a venue's own, needs a migration.
    pub fn identity(&self) -> Name {
        let venue = self.adapter.name;
        let environment = self.environment.as_deref().unwrap_or("sandbox");
        let Some((host, port)) = self.rest.as_deref().and_then(host_and_port) else {
            return format!("{venue}:{environment}").into();
        };
        match ((self.adapter.environment_of)(&host), port) {
            (Some(environment), _) => format!("{venue}:{environment}").into(),
            (None, Some(port)) => format!("{venue}:{environment}@{host}:{port}").into(),
            (None, None) => format!("{venue}:{environment}@{host}").into(),
        }
    }

    /// Recognises an account under a new name, without telling its key. One key may reach several trading accounts.
    pub fn key_digest(&self) -> String {
        let trading_account = self.options.get("trading_account_id").map_or("", String::as_str);
        let text = format!("ordergate books\n{}\n{trading_account}", self.key.expose_secret());
        hex::encode(&ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref()[..16])
    }
}
