//! An image, and the backing files beneath it.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use super::header::{Header, is_qcow2};
use super::host::Host;
use super::run::{Content, Run};
use super::tables::{Found, Tables};
use crate::image::problem::{about, excerpt, refusal};
use crate::volume::MAX_VOLUME_SIZE;

const MOST_FILES: usize = 256;

pub(crate) enum OpenError {
    /// Only QEMU reads it. The text describes an image of that kind.
    Unread(String),
    Failed(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

/// Opens a file that an image names, or refuses to.
type Opener<'a> = &'a dyn Fn(&Path) -> io::Result<File>;

pub(crate) struct Chain {
    pub size: u64,
    /// Internal ones, which are left out.
    pub snapshots: u32,
    /// From the top down, and all but the first with a name.
    images: Vec<(Tables, Option<PathBuf>)>,
    raw_base: Option<Host>,
}

fn naming(name: &Option<PathBuf>) -> impl FnOnce(io::Error) -> io::Error {
    move |error| match name {
        Some(name) => about(format!("its backing file {}", excerpt(name.display())))(error),
        None => error,
    }
}

impl Chain {
    /// The names in `file` start from the folder of `path`. `is_raw` judges a file of no stated format by its start.
    pub fn open(file: File, path: &Path, open: Opener, is_raw: impl Fn(&[u8]) -> bool) -> Result<Self, OpenError> {
        let mut chain = Self { size: 0, snapshots: 0, images: Vec::new(), raw_base: None };
        let (mut host, mut name) = (Host::new(file)?, None::<PathBuf>);
        while chain.images.len() < MOST_FILES {
            let mut header = Header::read(&host).map_err(naming(&name))?;
            if let Some(what) = header.unread {
                return Err(OpenError::Unread(if name.is_some() { format!("over one {what}") } else { what.into() }));
            }
            if name.is_none() {
                (chain.size, chain.snapshots) = (header.size, header.snapshots);
            }
            if chain.size > MAX_VOLUME_SIZE {
                return Err(refusal("the image is larger than a volume can be (64 TiB)").into());
            }
            let folder = name.as_deref().unwrap_or(path).parent().unwrap_or(Path::new("")).to_owned();
            let data_file = header.data_file.take().map(|data| folder.join(data)).map(|data| {
                open(&data).and_then(Host::new).map_err(about(format!("its data file {}", excerpt(data.display()))))
            });
            let (backing, format) = (header.backing.take(), header.backing_format.take());
            chain.images.push((Tables::new(header, host, data_file.transpose()?).map_err(naming(&name))?, name));
            let Some(backing) = backing.map(|backing| folder.join(backing)) else { return Ok(chain) };
            let opened = open(&backing).and_then(Host::new);
            name = Some(backing);
            host = opened.map_err(naming(&name))?;
            let head = host.read(0, host.length.min(512)).map_err(naming(&name))?;
            match format.as_deref() {
                Some("qcow2") => continue,
                None if is_qcow2(&head) => continue,
                Some("raw" | "file" | "host_device") => {}
                None if is_raw(&head) => {}
                _ => return Err(OpenError::Unread("whose backing file is neither raw nor qcow2".into())),
            }
            return Ok(Self { raw_base: Some(host), ..chain });
        }
        Err(refusal(format!("its backing files go in a circle, or are more than {MOST_FILES}")).into())
    }

    /// What the disk has at `offset`, for at most `most` bytes. Past the end of a backing file it has zeroes.
    pub(super) fn run_at(&mut self, offset: u64, mut most: u64) -> io::Result<Run> {
        for (tables, name) in &mut self.images {
            if offset >= tables.size() {
                return Ok(Run { length: most, content: Content::Zeroes });
            }
            match tables.find(offset, most.min(tables.size() - offset)).map_err(naming(name))? {
                Found::Run(run) => return Ok(run),
                Found::Absent(length) => most = length,
            }
        }
        match self.raw_base.as_mut().filter(|base| offset < base.length) {
            Some(base) => base.run_at(offset, most.min(base.length - offset)),
            None => Ok(Run { length: most, content: Content::Zeroes }),
        }
    }
}
