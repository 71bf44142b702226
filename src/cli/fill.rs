//! `create --from`: a folder, a tar, or a container image.

use std::io;
use std::path::Path;

use super::args::Filler;
use super::call::{Call, refuse_pool_inside};
use super::containers::Subject;
use super::failure::{About, Failure, Outcome};
use super::output::progress_bar;
use super::source::Source;
use super::{interrupt, streams};
use crate::commands::containers::CreateFromLayers;
use crate::commands::volumes::{Create, Created, Filling};
use crate::commands::{Event, Piece};
use crate::device::Location;
use crate::ext4::{self, Recipe};
use crate::image::container::{self, Options, Recognised, recognise};
use crate::volume::MAX_VOLUME_SIZE;

const DEFAULT_SIZE: u64 = 64 << 30;
/// The default grows to this many times the source's length.
const ROOM: u64 = 8;

pub(super) struct Order<'a> {
    pub pool: &'a Location,
    pub name: String,
    pub size: Option<u64>,
    pub recipe: Recipe,
}

/// In few steps, so that images of about one length share their layers.
fn default_size(length: u64) -> u64 {
    length.saturating_mul(ROOM).clamp(DEFAULT_SIZE, MAX_VOLUME_SIZE).next_power_of_two()
}

impl Order<'_> {
    pub fn fill(self, from: &Path, Filler { platform, plain_http }: Filler) -> Outcome<Created> {
        let (pool, options) = (self.pool, Options { platform, plain_http });
        // A file whose name looks like an image's comes first.
        if let Some(image) = container::Source::parse(from).filter(|_| !from.exists()) {
            return self.with_image(image, &from.to_string_lossy(), &options);
        }
        let no_options = || match options.platform.is_some() || options.plain_http {
            true => Err("it is no container image, so --platform and --plain-http do not apply").about(from.display()),
            false => Ok(()),
        };
        if from != Path::new("-") && from.is_dir() {
            no_options().and_then(|()| refuse_pool_inside(pool, from))?;
            return Call::run(pool, self.for_tar(None), false, |call| {
                streams::upload(call, None, |tar| ext4::pack(from, tar).map_err(|error| Failure(error.to_string())))
            });
        }
        let source = Source::open(from, pool)?;
        if let Some(advice) = (Subject { pool, name: &self.name, file: from }).tar_advice(&source.ends().0, self.size) {
            return Err(advice).about(&source.name);
        }
        let Source { file, name, length } = source;
        match recognise(file).about(&name)? {
            Recognised::Image(saved) => self.with_image(container::Source::Recognised(saved), &name, &options),
            Recognised::Tar(mut tar) => {
                no_options()?;
                Call::run(pool, self.for_tar(length), length.is_none(), |call| {
                    streams::upload(call, length, |stream| io::copy(&mut tar, stream).map(drop).about(&name))
                })
            }
        }
    }

    fn for_tar(self, length: Option<u64>) -> Create {
        let size = self.size.unwrap_or(default_size(length.unwrap_or(0)));
        Create { name: self.name, size, filling: Filling::Archive, recipe: self.recipe }
    }

    fn with_image(self, source: container::Source, shown: &str, options: &Options) -> Outcome<Created> {
        let is_remote = matches!(source, container::Source::Registry(_));
        if is_remote {
            // Looking up a host starts a thread.
            interrupt::watch().about("cannot watch for signals")?;
        }
        let mut image = source.open(options).about(shown)?;
        image.label("source", Some(shown));
        let stored =
            |layers: &[container::Layer]| layers.iter().fold(0u64, |sum, layer| sum.saturating_add(layer.size));
        let size = self.size.unwrap_or(default_size(stored(&image.layers)));
        let (chain, labels) = (image.chain(), image.labels.clone());
        let command =
            CreateFromLayers { name: self.name, size, recipe: self.recipe, chain, source: shown.into(), labels };
        // Other commands need not wait for a download.
        let mut created: Created = Call::run(self.pool, command, is_remote, |call| {
            let kept = call.item::<usize>()?.min(image.layers.len());
            let bar = progress_bar(Some(stored(&image.layers[kept..])));
            for index in kept..image.layers.len() {
                let subject = format!("{shown}: layer {}", index + 1);
                let mut layer = image.open_layer(index, size.max(DEFAULT_SIZE)).about(&subject)?;
                let Event::WantInput = call.next()? else { return Err(call.unexpected()) };
                let before = bar.position();
                while let Some(chunk) = layer.next().about(&subject)? {
                    call.send(Piece::Data(chunk))?;
                    bar.set_position(before.saturating_add(layer.fetched()));
                }
                call.end_input()?;
            }
            call.result()
        })?;
        created.warnings.append(&mut image.warnings);
        Ok(created)
    }
}
