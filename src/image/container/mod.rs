//! Container images: finding one, and reading its layers with every digest verified.

mod archive;
mod docker_archive;
mod documents;
mod image;
mod layer;
mod oci;
mod platform;
mod recognise;
mod source;
mod store;

pub(crate) use layer::Layer;
pub(crate) use platform::Platform;
pub(crate) use recognise::{Recognised, recognise};
pub(crate) use source::{Options, Source};
