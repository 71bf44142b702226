//! One image for one platform, wherever it is from.

use std::io;

use super::documents::{Configuration, Words};
use super::layer::{Layer, LayerReader, Place};
use super::platform::Platform;
use super::store::Store;
use crate::image::digest::Digest;
use crate::image::problem::{about, excerpt, parse, refusal};

/// Docker allows 127.
const MOST_LAYERS: usize = 1024;
const MAX_LABEL: usize = crate::hashtree::MAX_VALUE;

pub(crate) struct Image {
    store: Store,
    /// From the lowest up.
    pub layers: Vec<Layer>,
    pub labels: Vec<(String, String)>,
    pub warnings: Vec<String>,
    platform: Option<Platform>,
}

impl Image {
    /// `stored` has the place and size of each layer. The configuration has been verified.
    pub(super) fn new(store: Store, configuration: &[u8], stored: Vec<(Place, u64)>) -> io::Result<Self> {
        let parsed: Configuration = parse(configuration).map_err(about("its configuration"))?;
        let (platform, diff_ids) = (parsed.platform(), parsed.rootfs.diff_ids.unwrap_or_default());
        if diff_ids.len() != stored.len() {
            let (listed, stored) = (diff_ids.len(), stored.len());
            return Err(refusal(format!(
                "it is damaged: it has {stored} layers, and its configuration lists {listed}"
            )));
        }
        if stored.len() > MOST_LAYERS {
            return Err(refusal(format!("it has more than {MOST_LAYERS} layers")));
        }
        let layers = stored.into_iter().zip(diff_ids).map(|((place, size), diff_id)| Layer { place, size, diff_id });
        let mut image = Self { store, layers: layers.collect(), labels: Vec::new(), warnings: Vec::new(), platform };
        let process = parsed.config.unwrap_or_default();
        image.label("id", Some(Digest::of(configuration)));
        image.label("platform", image.platform.clone());
        for (key, words) in [("entrypoint", process.entrypoint), ("cmd", process.cmd), ("env", process.env)] {
            image.label(key, words.as_ref().map(Words::to_json));
        }
        image.label("user", process.user);
        image.label("workdir", process.working_dir);
        Ok(image)
    }

    pub fn label(&mut self, key: &str, value: Option<impl ToString>) {
        match value.map(|value| value.to_string()).filter(|value| !value.is_empty()) {
            Some(value) if value.len() > MAX_LABEL => {
                self.warnings.push(format!("left out the label image.{key}, which would have more than 64 KiB"));
            }
            value => self.labels.extend(value.map(|value| (format!("image.{key}"), value))),
        }
    }

    /// An image for another machine is refused only if a platform was asked for.
    pub(super) fn check_platform(&mut self, asked: Option<&Platform>) -> io::Result<()> {
        let wanted = asked.cloned().unwrap_or_else(Platform::of_this_machine);
        if let Some(own) = self.platform.as_ref().filter(|own| wanted.distance_to(own).is_none()) {
            let difference = format!("the image is for {}, not {wanted}", excerpt(own));
            if asked.is_some() {
                return Err(refusal(difference));
            }
            self.warnings.push(difference);
        }
        Ok(())
    }

    /// For each layer, in hex, an id of the stack that ends with it.
    ///
    /// It is like OCI's chain id, but hashes the lowest layer's digest too. Otherwise an image could claim another's
    /// stack, by giving its chain id as the digest of a first layer.
    pub fn chain(&self) -> Vec<String> {
        let mut below = String::new();
        let stack = |layer: &Layer| {
            below = Digest::of(format!("{below} {}", layer.diff_id).as_bytes()).hex().into();
            below.clone()
        };
        self.layers.iter().map(stack).collect()
    }

    /// Its tar may have `most` bytes.
    pub fn open_layer(&self, index: usize, most: u64) -> io::Result<LayerReader> {
        self.layers[index].open(&self.store, most)
    }
}
