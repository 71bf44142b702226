//! The JSON of an image, in OCI's form and in Docker's, as far as it is used.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::platform::Platform;
use crate::image::digest::Digest;

/// Registries take no larger manifest.
pub(super) const MAX_MANIFEST: u64 = 4 << 20;
pub(super) const MAX_CONFIGURATION: u64 = 16 << 20;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Descriptor {
    pub media_type: Option<String>,
    pub digest: Digest,
    pub size: u64,
    pub platform: Option<Platform>,
    annotations: Option<BTreeMap<String, String>>,
}

impl Descriptor {
    /// What a layout's index calls it.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let keys = ["org.opencontainers.image.ref.name", "io.containerd.image.name"];
        keys.into_iter().filter_map(|key| self.annotations.as_ref()?.get(key).map(String::as_str))
    }
}

/// An index has `manifests`, and an image's manifest `config`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Manifest {
    pub schema_version: Option<u32>,
    pub manifests: Option<Vec<Descriptor>>,
    pub config: Option<Descriptor>,
    pub layers: Option<Vec<Descriptor>>,
}

#[derive(Deserialize)]
pub(super) struct Configuration {
    os: Option<String>,
    architecture: Option<String>,
    variant: Option<String>,
    pub config: Option<Process>,
    pub rootfs: RootFs,
}

impl Configuration {
    pub fn platform(&self) -> Option<Platform> {
        let parts = [&self.os, &self.architecture, &self.variant].into_iter().flatten().filter(|part| !part.is_empty());
        parts.cloned().collect::<Vec<_>>().join("/").parse().ok().filter(Platform::is_known)
    }
}

#[derive(Deserialize)]
pub(super) struct RootFs {
    /// The digests of the layers without their compression.
    pub diff_ids: Option<Vec<Digest>>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Process {
    pub entrypoint: Option<Words>,
    pub cmd: Option<Words>,
    pub env: Option<Words>,
    pub user: Option<String>,
    pub working_dir: Option<String>,
}

/// Docker also takes one string for a list of one.
#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum Words {
    Many(Vec<String>),
    One(String),
}

impl Words {
    pub fn to_json(&self) -> String {
        match self {
            Self::Many(words) => serde_json::json!(words).to_string(),
            Self::One(word) => serde_json::json!([word]).to_string(),
        }
    }
}

/// One image in the `manifest.json` of `docker save`. It names files of the archive.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Saved {
    pub config: String,
    pub repo_tags: Option<Vec<String>>,
    pub layers: Option<Vec<String>>,
}
