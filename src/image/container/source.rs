//! The ways to name an image, which are skopeo's.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::documents::MAX_MANIFEST;
use super::image::Image;
use super::platform::Platform;
use super::recognise::{SavedImage, open_archive};
use super::store::Store;
use super::{docker_archive, oci};
use crate::image::digest::Digest;
use crate::image::registry::{Reference, Registry};

#[derive(Default)]
pub(crate) struct Options {
    pub platform: Option<Platform>,
    pub plain_http: bool,
}

/// A file or folder may come with the name of one of its images.
pub(crate) enum Source {
    Registry(String),
    Layout(PathBuf, Option<String>),
    OciArchive(PathBuf, Option<String>),
    DockerArchive(PathBuf, Option<String>),
    Recognised(SavedImage),
}

impl Source {
    /// `None` for a plain path.
    pub fn parse(text: &Path) -> Option<Self> {
        let mut parts = text.as_os_str().as_bytes().splitn(2, |&byte| byte == b':');
        let (transport, rest) = (parts.next()?, parts.next()?);
        let mut parts = rest.splitn(2, |&byte| byte == b':');
        let path = PathBuf::from(OsStr::from_bytes(parts.next()?));
        let name = parts.next().filter(|name| !name.is_empty()).map(|name| String::from_utf8_lossy(name).into_owned());
        match transport {
            b"docker" => Some(Self::Registry(String::from_utf8_lossy(rest.strip_prefix(b"//")?).into_owned())),
            b"oci" => Some(Self::Layout(path, name)),
            b"oci-archive" => Some(Self::OciArchive(path, name)),
            b"docker-archive" => Some(Self::DockerArchive(path, name)),
            _ => None,
        }
    }

    /// Reads all but the layers.
    pub fn open(self, options: &Options) -> io::Result<Image> {
        let platform = &options.platform.clone().unwrap_or_else(Platform::of_this_machine);
        let archive = |path: PathBuf| {
            open_archive(File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { &path })?)
        };
        let mut image = match self {
            Self::Registry(reference) => {
                let reference = Reference::parse(&reference)?;
                let (version, digest) = (reference.version(), reference.digest.clone());
                let registry = Arc::new(Registry::new(reference, options.plain_http));
                let manifest = registry.manifest(&version, MAX_MANIFEST)?;
                digest.iter().try_for_each(|digest| digest.verify(&manifest))?;
                let digest = digest.unwrap_or_else(|| Digest::of(&manifest));
                oci::from_manifest(Store::Registry(registry), manifest, digest, platform)
            }
            Self::Layout(folder, tag) => oci::from_layout(Store::Folder(folder), tag.as_deref(), platform),
            Self::OciArchive(path, tag) => oci::from_layout(Store::Archive(archive(path)?), tag.as_deref(), platform),
            Self::DockerArchive(path, name) => docker_archive::open(archive(path)?, name.as_deref()),
            Self::Recognised(SavedImage(archive)) if archive.has("manifest.json") => {
                docker_archive::open(archive, None)
            }
            Self::Recognised(SavedImage(archive)) => oci::from_layout(Store::Archive(archive), None, platform),
        }?;
        image.check_platform(options.platform.as_ref()).map(|()| image)
    }
}
