//! One certificate for 127.0.0.1, which every stand-in serves and every client trusts.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};

pub type Stream = StreamOwned<ClientConnection, TcpStream>;

/// The PEM file `ca`, `cert` or `key`.
pub fn file(name: &str) -> String {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!("bench-{name}.pem")).to_str().unwrap().to_owned()
}

pub fn write_files() {
    let new_key = || KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    authority.distinguished_name.push(DnType::CommonName, "benchmark authority");
    let issuer = CertifiedIssuer::self_signed(authority, new_key()).unwrap();
    let key = new_key();
    let mut server = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    server.use_authority_key_identifier_extension = true;
    let certificate = server.signed_by(&key, &issuer).unwrap();
    for (name, pem) in [("cert", certificate.pem()), ("key", key.serialize_pem()), ("ca", issuer.pem())] {
        std::fs::write(file(name), pem).unwrap();
    }
}

/// The gateway's own.
#[allow(deprecated)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn server_config() -> Arc<ServerConfig> {
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
    let chain = vec![CertificateDer::from_pem_file(file("cert")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(file("key")).unwrap();
    Arc::new(builder.with_no_client_auth().with_single_cert(chain, key).unwrap())
}

pub fn client_config() -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(file("ca")).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
}

pub fn server_name() -> ServerName<'static> {
    "127.0.0.1".try_into().unwrap()
}

pub fn connect(address: SocketAddr) -> Stream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    StreamOwned::new(ClientConnection::new(client_config(), server_name()).unwrap(), stream)
}
