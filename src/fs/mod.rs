//! The engine: a small file system whose writes are ordered by soft updates.
//!
//! [`Engine`] has the names and [`File`] the bytes. A change shows at once, reaches the disk within about a
//! second, and is durable when [`File::sync`] or [`Engine::sync`] returns. A crash at any point can only leak.
//!
//! Run the futures under [`block_on`](crate::block_on) to use io_uring; any other executor works, more slowly.
//!
//! Any future may be dropped, as by a timeout. What it was to change is then changed or not, as after an error, and
//! whatever is asked next sees one or the other. A future that is kept must be polled when it is woken: it may be
//! doing write-back for other tasks.
//!
//! ```
//! use softpool::fs::Engine;
//! use softpool::{InitOptions, Location, OpenOptions};
//!
//! # let folder = tempfile::tempdir()?;
//! let location = Location::from(folder.path().join("pool.img"));
//! softpool::block_on(async {
//!     Engine::init(&location, &InitOptions::default()).await?;
//!     let engine = Engine::open(&location, &OpenOptions::default()).await?;
//!     let file = engine.create(&engine.root(), "greeting").await?;
//!     file.write(0, b"hello"[..].into()).await?;
//!     file.sync().await?;
//!     assert_eq!(&*file.read(1, 4).await?, b"ello");
//!     engine.close().await
//! })?;
//! # Ok::<(), softpool::Error>(())
//! ```

pub(crate) mod driver;
mod engine;
mod error;
mod file;
pub(crate) mod format;
mod map;
mod names;
mod report;
mod roles;
mod scrub;
mod shares;
mod space;
mod stall;
mod state;
mod store;
mod sweep;
mod tree;
mod watch;

pub use engine::{Engine, InitOptions, Interruption, OpenOptions, Status, Transaction};
pub use error::{Error, ErrorKind, Result};
pub(crate) use file::Selection;
pub use file::{Extent, File, Usage, ZeroMode};
pub(crate) use names::{Namespace, NamespaceMut, NewId, Side};
pub use report::{CheckReport, Damage};
pub(crate) use scrub::{owners, scrub};
pub(crate) use stall::{Stall, Try};
pub(crate) use state::State;
pub use sweep::SweepStatus;
