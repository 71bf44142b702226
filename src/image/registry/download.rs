//! Fetching manifests, and blobs that go on where they broke off.

use std::io::{self, Read};
use std::sync::Arc;

use super::client::Registry;
use super::http::broken_off;
use super::retry::{Failure, Patience, persist};
use crate::image::digest::Digest;
use crate::image::problem::{about, refusal};

const MANIFESTS: &str = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, application/vnd.docker.distribution.manifest.v2+json";
/// A try that brings this much is not held against the server.
const PROGRESS: u64 = 64 << 10;

pub(super) fn manifest(registry: &Registry, version: &str, most: u64) -> io::Result<Vec<u8>> {
    persist(|| {
        let answer = registry.get(&format!("manifests/{version}"), &[("accept", MANIFESTS)], 0)?;
        // The digest of schema 1 leaves out its signatures. That schema is refused by name later.
        let is_signed = answer.headers("content-type").any(|kind| kind.contains("prettyjws"));
        let digest = answer.headers("docker-content-digest").find_map(Digest::parse).filter(|_| !is_signed);
        let bytes = answer.into_bytes(most)?;
        digest.iter().try_for_each(|digest| digest.verify(&bytes)).map_err(about("its manifest"))?;
        Ok(bytes)
    })
}

pub(super) struct Download {
    registry: Arc<Registry>,
    path: String,
    size: u64,
    position: u64,
    body: Option<Box<dyn Read + Send>>,
    patience: Patience,
    /// The position when that was last renewed.
    renewed_at: u64,
}

impl Download {
    pub fn new(registry: Arc<Registry>, digest: &Digest, size: u64) -> Self {
        let path = format!("blobs/{digest}");
        Self { registry, path, size, position: 0, body: None, patience: Patience::default(), renewed_at: 0 }
    }

    fn request(&self) -> Result<Box<dyn Read + Send>, Failure> {
        let range = format!("bytes={}-", self.position);
        let headers = Vec::from_iter((self.position > 0).then_some(("range", &*range)));
        let answer = self.registry.get(&self.path, &headers, self.size)?;
        // A server may ignore the range.
        let first = |range: &str| range.strip_prefix("bytes ")?.split_once('-')?.0.parse().ok();
        let start = if answer.status() == 206 { answer.headers("content-range").find_map(first) } else { Some(0) };
        let surplus = start.and_then(|start: u64| self.position.checked_sub(start));
        let surplus = surplus.ok_or_else(|| refusal("the registry sends another range than it was asked for"))?;
        let mut body = answer.into_reader();
        io::copy(&mut body.by_ref().take(surplus), &mut io::sink()).map_err(broken_off)?;
        Ok(Box::new(body))
    }

    fn attempt(&mut self, buffer: &mut [u8]) -> Result<usize, Failure> {
        let mut body = match self.body.take() {
            Some(body) => body,
            None if self.position > 0 && self.position >= self.size => return Ok(0),
            None => self.request()?,
        };
        let count = body.read(buffer).map_err(broken_off)?;
        (self.body, self.position) = (Some(body), self.position + count as u64);
        Ok(count)
    }
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let failure = match self.attempt(buffer) {
                Ok(count) => return Ok(count),
                Err(failure) => failure,
            };
            if self.position - self.renewed_at >= PROGRESS {
                (self.patience, self.renewed_at) = (Patience::default(), self.position);
            }
            self.patience.bear(failure)?;
        }
    }
}
