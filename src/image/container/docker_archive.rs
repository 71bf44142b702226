//! What `docker save` writes.

use std::io;

use super::archive::Archive;
use super::documents::{MAX_CONFIGURATION, MAX_MANIFEST, Saved};
use super::image::Image;
use super::layer::Place;
use super::oci::listed;
use super::store::Store;
use crate::image::digest::Digest;
use crate::image::problem::{about, excerpt, parse, read_at_most, refusal};
use crate::image::registry::Reference;

/// `name` is one of the image's tags, or `@` and its place from 0.
pub(super) fn open(archive: Archive, name: Option<&str>) -> io::Result<Image> {
    let read = |path: &str, most| read_at_most(archive.open(path)?.0, most);
    let images: Vec<Saved> =
        read("manifest.json", MAX_MANIFEST).and_then(|json| parse(&json)).map_err(about("manifest.json"))?;
    let saved = choose(&images, name)?;
    let configuration = read(&saved.config, MAX_CONFIGURATION)
        .and_then(|bytes| digest_in(&saved.config).map_or(Ok(()), |digest| digest.verify(&bytes)).map(|()| bytes))
        .map_err(about("its configuration"))?;
    let place = |path: &String| {
        let size = archive.open(path).map_err(about(excerpt(path)))?.1;
        // Elsewhere a name may be the digest with or without the compression, or an id of Docker's own.
        Ok((Place::File(path.clone(), digest_in(path).filter(|_| path.starts_with("blobs/"))), size))
    };
    let layers = saved.layers.iter().flatten().map(place).collect::<io::Result<_>>()?;
    let mut image = Image::new(Store::Archive(archive), &configuration, layers)?;
    // It has no manifest of the kind that a registry has.
    image.label("digest", Some(Digest::of(&configuration)));
    Ok(image)
}

fn choose<'a>(images: &'a [Saved], name: Option<&str>) -> io::Result<&'a Saved> {
    let choices = || {
        let names = |(place, image): (usize, &Saved)| {
            image.repo_tags.clone().filter(|tags| !tags.is_empty()).unwrap_or_else(|| vec![format!("@{place}")])
        };
        listed(images.iter().enumerate().flat_map(names))
    };
    let name = match (name, images) {
        (_, []) => return Err(refusal("it holds no image")),
        (None, [only]) => return Ok(only),
        (None, _) => {
            return Err(refusal(format!(
                "it holds several images; docker-archive:FILE:NAME takes one of: {}",
                choices()
            )));
        }
        (Some(name), _) => name,
    };
    let found = match name.strip_prefix('@') {
        Some(place) => place.parse().ok().and_then(|place: usize| images.get(place)),
        None => {
            let wanted = Reference::parse(name)?;
            let is_wanted = |tag: &String| Reference::parse(tag).is_ok_and(|tag| tag == wanted);
            images.iter().find(|image| image.repo_tags.iter().flatten().any(is_wanted))
        }
    };
    found.ok_or_else(|| refusal(format!("it has no image {name}; its images: {}", choices())))
}

/// The digest that a file is named after.
pub(super) fn digest_in(path: &str) -> Option<Digest> {
    let stem = path.rsplit(['/', ':']).next()?.split('.').next()?;
    ["sha256", "sha512"].iter().find_map(|algorithm| Digest::parse(&format!("{algorithm}:{stem}")))
}
