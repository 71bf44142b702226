//! Where an image's manifests and blobs lie.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::archive::Archive;
use super::documents::{Descriptor, MAX_MANIFEST};
use crate::image::digest::{Digest, Verified};
use crate::image::problem::{read_at_most, refusal};
use crate::image::registry::Registry;

pub(super) type Stream = Box<dyn Read + Send>;

pub(super) enum Store {
    Folder(PathBuf),
    Archive(Archive),
    Registry(Arc<Registry>),
}

impl Store {
    /// A file of a folder or an archive.
    pub fn file(&self, path: &str) -> io::Result<Stream> {
        match self {
            Self::Folder(folder) => {
                // Opening a FIFO would wait for ever.
                let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(folder.join(path))?;
                if file.metadata()?.is_file() { Ok(Box::new(file)) } else { Err(refusal("it is not a regular file")) }
            }
            Self::Archive(archive) => Ok(Box::new(archive.open(path)?.0)),
            Self::Registry(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Not verified.
    pub fn blob(&self, digest: &Digest, size: u64) -> io::Result<Stream> {
        match self {
            Self::Registry(registry) => Ok(Box::new(registry.blob(digest, size))),
            _ => self.file(&format!("blobs/{}/{}", digest.algorithm(), digest.hex())),
        }
    }

    /// A small blob, verified.
    pub fn document(&self, Descriptor { digest, size, .. }: &Descriptor, most: u64) -> io::Result<Vec<u8>> {
        read_at_most(Verified::new(self.blob(digest, *size)?, *size, Some(digest)), most)
    }

    /// Verified.
    pub fn manifest(&self, descriptor: &Descriptor) -> io::Result<Vec<u8>> {
        let Self::Registry(registry) = self else { return self.document(descriptor, MAX_MANIFEST) };
        let bytes = registry.manifest(&descriptor.digest.to_string(), MAX_MANIFEST)?;
        read_at_most(Verified::new(&bytes[..], descriptor.size, Some(&descriptor.digest)), MAX_MANIFEST)
    }
}
