//! Signatures, and the sealing of a credential that must outlast the process.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, RSA_PKCS1_SHA256, RsaKeyPair};
use ring::{digest, hmac};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

pub enum Signer {
    Hmac(hmac::Key),
    Rsa(Box<RsaKeyPair>),
    Ecdsa(Box<EcdsaKeyPair>),
}

impl Signer {
    /// A PEM private key is RSA or ECDSA; anything else is an HMAC secret.
    pub fn new(secret: &str) -> Result<Signer, String> {
        if !secret.starts_with("-----BEGIN") {
            return Ok(Signer::Hmac(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())));
        }
        let rsa = |key: Result<RsaKeyPair, _>| key.ok().map(Box::new).map(Signer::Rsa);
        let signer = match PrivateKeyDer::from_pem_slice(secret.as_bytes()) {
            Ok(PrivateKeyDer::Pkcs1(der)) => rsa(RsaKeyPair::from_der(der.secret_pkcs1_der())),
            Ok(PrivateKeyDer::Pkcs8(der)) => rsa(RsaKeyPair::from_pkcs8(der.secret_pkcs8_der())).or_else(|| {
                let key = EcdsaKeyPair::from_pkcs8(
                    &ECDSA_P256_SHA256_ASN1_SIGNING,
                    der.secret_pkcs8_der(),
                    &SystemRandom::new(),
                );
                key.ok().map(Box::new).map(Signer::Ecdsa)
            }),
            _ => None,
        };
        signer
            .ok_or("api_secret: it is not an unencrypted RSA key of 2048 to 4096 bits, or a P-256 key in PKCS#8".into())
    }

    /// In hex for HMAC, and in base64 for the others. Empty, and so refused, if the system has no randomness.
    pub fn sign(&self, text: &str) -> String {
        match self {
            Signer::Hmac(key) => hex::encode(hmac::sign(key, text.as_bytes())),
            Signer::Rsa(key) => {
                let mut signature = vec![0; key.public().modulus_len()];
                key.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), text.as_bytes(), &mut signature)
                    .map_or(String::new(), |()| STANDARD.encode(signature))
            }
            Signer::Ecdsa(key) => key
                .sign(&SystemRandom::new(), text.as_bytes())
                .map_or(String::new(), |signature| STANDARD.encode(signature)),
        }
    }
}

pub fn sha256_hex(text: &str) -> String {
    hex::encode(digest::digest(&digest::SHA256, text.as_bytes()))
}

fn sealing_key(secret: &str) -> Option<LessSafeKey> {
    let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"ordergate memo"), secret.as_bytes());
    UnboundKey::new(&CHACHA20_POLY1305, key.as_ref()).ok().map(LessSafeKey::new)
}

/// Encrypts `text`, so that only a holder of `secret` can read it. The result is base64 of nonce, ciphertext and tag.
pub fn seal(secret: &str, text: &str) -> Option<String> {
    let mut nonce = [0; 12];
    let mut sealed = text.as_bytes().to_vec();
    SystemRandom::new().fill(&mut nonce).ok()?;
    sealing_key(secret)?
        .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut sealed)
        .ok()?;
    Some(STANDARD.encode([&nonce[..], &sealed].concat()))
}

pub fn unseal(secret: &str, sealed: &str) -> Option<String> {
    let mut bytes = STANDARD.decode(sealed).ok()?;
    let (nonce, sealed) = bytes.split_first_chunk_mut()?;
    let text = sealing_key(secret)?.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), sealed).ok()?;
    String::from_utf8(text.to_vec()).ok()
}
