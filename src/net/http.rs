//! HTTP/1.1 over TCP or TLS, with no proxy, no redirect and no retry.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::Context;
use reqwest::header::HeaderValue;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::base::time::secs;
use crate::net::wire::{HttpRequest, HttpResponse};

pub(super) const TIMEOUT: Duration = secs(10);
const MAX_BODY: usize = 4 << 20;

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// `ring` needs no C++ compiler or CMake to build. It lacks post-quantum key exchange, which is why rustls deprecates it.
#[allow(deprecated)]
pub(crate) fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

#[derive(Clone)]
pub(crate) struct Http {
    client: reqwest::Client,
    tls: ClientConfig,
}

impl Http {
    /// `roots` are PEM certificates to trust in place of the system's.
    pub fn new(roots: Option<&str>) -> anyhow::Result<Http> {
        let roots = match roots {
            None => SYSTEM_ROOTS.clone(),
            Some(pem) => {
                let mut roots = RootCertStore::empty();
                for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
                    roots
                        .add(certificate.context("`ca_file` is not PEM")?)
                        .context("`ca_file` holds an unusable certificate")?;
                }
                Arc::new(roots)
            }
        };
        let versions = ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
        let tls = versions.with_root_certificates(roots).with_no_client_auth();
        Ok(Http { client: client(&tls)?, tls })
    }

    pub(super) fn drop_connections(&mut self) {
        if let Ok(client) = client(&self.tls) {
            self.client = client;
        }
    }

    pub async fn call(&self, request: HttpRequest) -> Result<HttpResponse, String> {
        let call = async { read(self.send(request).await?).await };
        tokio::time::timeout(TIMEOUT, call).await.unwrap_or_else(|_| Err("no response in 10 s".into()))
    }

    pub(super) async fn send(&self, request: HttpRequest) -> Result<reqwest::Response, String> {
        let mut builder = self.client.request(request.method.parse().map_err(|_| "bad method")?, request.url);
        for (name, value) in request.headers {
            let mut value =
                HeaderValue::try_from(value).map_err(|_| format!("the header {name} holds an illegal character"))?;
            value.set_sensitive(true);
            builder = builder.header(name, value);
        }
        match request.body {
            Some(body) => builder.body(body),
            None if request.method == "POST" => builder.header("content-length", "0"),
            None => builder,
        }
        .send()
        .await
        .map_err(describe)
    }
}

fn client(tls: &ClientConfig) -> reqwest::Result<reqwest::Client> {
    reqwest::Client::builder()
        .tls_backend_preconfigured(tls.clone())
        .http1_only()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .tcp_nodelay(true)
        .pool_idle_timeout(secs(50))
        .pool_max_idle_per_host(32)
        .user_agent(concat!("ordergate/", env!("CARGO_PKG_VERSION")))
        .build()
}

pub(super) async fn read(mut response: reqwest::Response) -> Result<HttpResponse, String> {
    let headers = response
        .headers()
        .iter()
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
        .collect();
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > MAX_BODY {
            return Err("the response is larger than 4 MiB".into());
        }
        body.extend_from_slice(&chunk);
    }
    Ok(HttpResponse { status: response.status().as_u16(), headers, body: String::from_utf8_lossy(&body).into_owned() })
}

/// The root cause, without the URL.
pub(super) fn describe(error: reqwest::Error) -> String {
    anyhow::Error::from(error.without_url()).root_cause().to_string()
}
