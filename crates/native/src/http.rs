//! A bot's REST request and its response, apart from the connection that carries them.

use bytes::Bytes;
use hyper::HeaderMap;

pub struct Request {
    pub method: String,
    pub path: String,
    /// The query and the body are as they came, since that is what is signed.
    pub query: String,
    pub body: Bytes,
    pub headers: HeaderMap,
}

impl Request {
    /// Empty if the request lacks it.
    pub fn header(&self, name: &str) -> &str {
        header(&self.headers, name)
    }
}

pub struct Response {
    pub headers: Vec<(&'static str, String)>,
    /// JSON.
    pub body: Bytes,
}

pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
