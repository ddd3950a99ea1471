//! The keys of the native API: each account's port, and each bot's local key.

use ordergate_native::{Certificate, LocalKey, Port};
use secrecy::ExposeSecret;

use super::file::{Account, Strategy, read_text};
use super::secrets::{self, Sources};
use super::{Context, listen_address};
use crate::venues::dialects::dialect;

/// `None` if the account does not serve it.
pub(super) fn port(account: &Account, context: &Context) -> Result<Option<Port>, String> {
    let Some(address) = &account.native_api else {
        let stray = account.native_api_tls.as_ref().map(|_| "native_api_tls: it goes only with `native_api`".into());
        return stray.map_or(Ok(None), Err);
    };
    let dialect = dialect(&account.venue).map_err(|error| format!("native_api: {error}"))?;
    let address = listen_address(address).map_err(|error| format!("native_api: {error}"))?;
    let Some(tls) = &account.native_api_tls else {
        if !address.ip().is_loopback() {
            return Err("native_api: beyond loopback it needs `native_api_tls`, with `cert_file` and `key_file`".into());
        }
        return Ok(Some(Port { address, certificate: None, dialect }));
    };
    if !context.secrets {
        return Ok(Some(Port { address, certificate: None, dialect }));
    }
    let chain = context.path(&tls.cert_file).and_then(|path| read_text(&path));
    let chain = chain.map_err(|error| format!("native_api_tls.cert_file: {error}"))?;
    let key =
        secrets::from_file(&tls.key_file, context).map_err(|error| format!("native_api_tls.key_file: {error}"))?;
    let certificate = Certificate::new(&chain, &key).map_err(|error| format!("native_api_tls.{error}"))?;
    Ok(Some(Port { address, certificate: Some(certificate), dialect }))
}

/// `None` for a strategy that uses the socket.
pub(super) fn local_key(name: &str, strategy: &mut Strategy, context: &Context) -> Result<Option<LocalKey>, String> {
    let Strategy { api_key, api_key_env, api_key_file, api_secret, api_secret_env, api_secret_file, .. } = strategy;
    let key = Sources { text: api_key.take(), variable: api_key_env.take(), file: api_key_file.take() };
    let secret = Sources { text: api_secret.take(), variable: api_secret_env.take(), file: api_secret_file.take() };
    if key.is_empty() && secret.is_empty() {
        let stray = strategy.idle_timeout.map(|_| "idle_timeout: it goes only with `api_key`".into());
        return stray.map_or(Ok(None), Err);
    }
    if name == "*" {
        return Err("api_key: a key names one strategy, so `*` cannot have one".into());
    }
    if strategy.user.is_some() {
        return Err("user: a strategy with `api_key` is known by its key, and does not use the socket".into());
    }
    let key = secrets::read("api_key", key, true, context)?;
    let secret = secrets::read("api_secret", secret, true, context)?;
    if secret.expose_secret().starts_with("-----BEGIN") {
        return Err("api_secret: a local key signs by HMAC, so its secret is a line of text".into());
    }
    Ok(Some(LocalKey { key, secret }))
}
