//! Pulling from a registry, by the OCI distribution specification.

mod challenge;
mod client;
mod credentials;
mod download;
mod http;
mod login;
mod proxy;
mod reference;
mod retry;
mod roots;

use std::io::{self, Read};
use std::sync::Arc;

pub(super) use client::Registry;
use download::Download;
pub(super) use reference::Reference;

use super::digest::Digest;

impl Registry {
    /// Its content is not verified, and nothing is asked for before the first read.
    pub fn blob(self: &Arc<Self>, digest: &Digest, size: u64) -> impl Read + Send + use<> {
        Download::new(self.clone(), digest, size)
    }

    /// By tag or by digest. It is held only to the digest that the registry itself gives.
    pub fn manifest(&self, version: &str, most: u64) -> io::Result<Vec<u8>> {
        download::manifest(self, version, most)
    }
}
