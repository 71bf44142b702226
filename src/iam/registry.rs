//! Recognising a container's format from its root.

use std::sync::Arc;

use parking_lot::RwLock;

use super::{Format, Problem, lfix};

/// Knows the containers of one format.
pub trait Recognizer: Send + Sync {
    /// The format of the container with this root node, or `None` if it is another format's.
    fn recognize(&self, root: &[u8]) -> Result<Option<Arc<dyn Format>>, Problem>;
}

static REGISTERED: RwLock<Vec<Box<dyn Recognizer>>> = RwLock::new(Vec::new());

/// Adds a format to those that [`Container::open`](super::Container::open) tries, after lfix and earlier ones.
pub fn register(recognizer: impl Recognizer + 'static) {
    REGISTERED.write().push(Box::new(recognizer));
}

pub(super) struct Registered;

impl Recognizer for Registered {
    fn recognize(&self, root: &[u8]) -> Result<Option<Arc<dyn Format>>, Problem> {
        if let Some(format) = lfix::recognize(root)? {
            return Ok(Some(format));
        }
        REGISTERED.read().iter().find_map(|recognizer| recognizer.recognize(root).transpose()).transpose()
    }
}
