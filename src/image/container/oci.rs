//! From an index or a manifest to one image, in a layout or in a registry.

use std::collections::BTreeSet;
use std::io;

use super::documents::{Descriptor, MAX_CONFIGURATION, MAX_MANIFEST, Manifest};
use super::image::Image;
use super::layer::Place;
use super::platform::Platform;
use super::store::Store;
use crate::image::digest::Digest;
use crate::image::problem::{about, excerpt, parse, read_at_most, refusal};

const MAX_INDEXES: usize = 8;
const CONFIGURATIONS: [&str; 3] = [
    "application/vnd.oci.image.config.v1+json",
    "application/vnd.docker.container.image.v1+json",
    // Early versions of Docker pushed this.
    "application/octet-stream",
];

pub(super) fn listed(choices: impl IntoIterator<Item = impl ToString>) -> String {
    let choices: BTreeSet<_> = choices.into_iter().map(|choice| choice.to_string()).collect();
    if choices.is_empty() { "none".into() } else { excerpt(Vec::from_iter(choices).join(", ")) }
}

pub(super) fn from_layout(store: Store, tag: Option<&str>, platform: &Platform) -> io::Result<Image> {
    let index = store.file("index.json").and_then(|file| parse::<Manifest>(&read_at_most(file, MAX_MANIFEST)?));
    let mut entries = index.map_err(about("index.json"))?.manifests.unwrap_or_default();
    let tags: BTreeSet<_> = entries.iter().filter_map(|entry| entry.names().next().map(String::from)).collect();
    if let Some(tag) = tag {
        entries.retain(|entry| entry.names().any(|name| name == tag) || entry.digest.to_string() == tag);
        if entries.is_empty() {
            return Err(refusal(format!("it has no image tagged {tag}; its tags: {}", listed(tags))));
        }
    } else if tags.len() > 1 {
        return Err(refusal(format!(
            "it holds several images; oci:DIR:TAG or oci-archive:FILE:TAG takes one of: {}",
            listed(tags)
        )));
    }
    let entry = match &entries[..] {
        [] => return Err(refusal("it holds no image")),
        [only] => only,
        several => choose(several, platform)?,
    };
    let manifest = store.manifest(entry).map_err(about(format!("manifest {}", entry.digest)))?;
    from_manifest(store, manifest, entry.digest.clone(), platform)
}

fn choose<'a>(entries: &'a [Descriptor], wanted: &Platform) -> io::Result<&'a Descriptor> {
    // One that names no platform is the last resort.
    let distance = |entry: &Descriptor| entry.platform.as_ref().map_or(Some(u8::MAX), |own| wanted.distance_to(own));
    let best = entries.iter().filter_map(|entry| Some((distance(entry)?, entry))).min_by_key(|found| found.0);
    best.map(|found| found.1).ok_or_else(|| {
        let offered = listed(entries.iter().filter_map(|entry| entry.platform.as_ref()).filter(|own| own.is_known()));
        refusal(format!("it has no image for {wanted}; --platform can choose from: {offered}"))
    })
}

/// `bytes` have been verified, and may be an index.
pub(super) fn from_manifest(store: Store, mut bytes: Vec<u8>, top: Digest, platform: &Platform) -> io::Result<Image> {
    let mut digest = top.clone();
    for _ in 0..=MAX_INDEXES {
        let manifest: Manifest = parse(&bytes).map_err(about(format!("manifest {digest}")))?;
        if manifest.schema_version == Some(1) {
            return Err(refusal("it has Docker's retired schema 1; convert it with: skopeo copy IMAGE oci:FOLDER"));
        }
        match (manifest.manifests, manifest.config) {
            (Some(entries), None) => {
                let entry = choose(&entries, platform)?;
                digest = entry.digest.clone();
                bytes = store.manifest(entry).map_err(about(format!("manifest {digest}")))?;
            }
            (None, Some(configuration)) => {
                let mut image = assemble(store, &configuration, manifest.layers.unwrap_or_default())?;
                image.label("index", Some(top).filter(|top| *top != digest));
                image.label("digest", Some(digest));
                return Ok(image);
            }
            _ => return Err(refusal(format!("manifest {digest} is neither an image nor an index"))),
        }
    }
    Err(refusal(format!("it has more than {MAX_INDEXES} indexes inside each other")))
}

fn assemble(store: Store, configuration: &Descriptor, layers: Vec<Descriptor>) -> io::Result<Image> {
    if let Some(kind) = configuration.media_type.as_deref().filter(|kind| !CONFIGURATIONS.contains(kind)) {
        return Err(refusal(format!("it is not a container image, but of the type {}", excerpt(kind))));
    }
    for (layer, number) in layers.iter().zip(1..) {
        match layer.media_type.as_deref() {
            Some(kind) if kind.ends_with("+encrypted") => {
                return Err(refusal(
                    "it is encrypted; decrypt it with: skopeo copy --decryption-key KEY IMAGE oci:FOLDER",
                ));
            }
            Some(kind) if !kind.contains(".tar") => {
                return Err(refusal(format!("layer {number} is not a tar, but of the type {}", excerpt(kind))));
            }
            _ => {}
        }
    }
    let bytes = store.document(configuration, MAX_CONFIGURATION).map_err(about("its configuration"))?;
    Image::new(store, &bytes, layers.into_iter().map(|layer| (Place::Blob(layer.digest), layer.size)).collect())
}
