//! Checks signatures.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ring::signature::{ECDSA_P256_SHA256_ASN1, RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey};
use ring::{digest, hmac};

/// `secret` is an HMAC secret, or the PEM of an RSA or P-256 public key.
pub fn is_signed(secret: &str, message: &str, signature: &str) -> bool {
    let Some(der) = public_key(secret) else {
        let lower = !signature.bytes().any(|b| b.is_ascii_uppercase());
        return lower
            && hex::decode(signature).is_ok_and(|tag| {
                hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), message.as_bytes(), &tag).is_ok()
            });
    };
    // The key proper follows a header of fixed length: 26 bytes for P-256, and 24 for RSA of 2048 bits or more.
    let key = match der.len() {
        91 => UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &der[26..]),
        _ => UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, der.get(24..).unwrap_or_default()),
    };
    STANDARD.decode(signature).is_ok_and(|signature| key.verify(message.as_bytes(), &signature).is_ok())
}

pub fn public_key(pem: &str) -> Option<Vec<u8>> {
    let body = pem.trim().strip_prefix("-----BEGIN PUBLIC KEY-----")?.strip_suffix("-----END PUBLIC KEY-----")?;
    STANDARD.decode(body.replace(['\r', '\n'], "")).ok()
}

pub fn digest_hex(message: &str) -> String {
    hex::encode(digest::digest(&digest::SHA256, message.as_bytes()))
}
