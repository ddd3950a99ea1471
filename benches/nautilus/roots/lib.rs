//! Stands in for the list of public authorities, which NautilusTrader's client has no setting to replace. It holds only
//! the one in `SSL_CERT_FILE`, so the client trusts the benchmark's mirror and no real venue.

use std::sync::LazyLock;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, TrustAnchor};

pub static TLS_SERVER_ROOTS: LazyLock<Vec<TrustAnchor<'static>>> = LazyLock::new(|| {
    let authority = CertificateDer::from_pem_file(std::env::var("SSL_CERT_FILE").unwrap()).unwrap();
    vec![webpki::anchor_from_trusted_cert(&authority).unwrap().to_owned()]
});
