//! The one line that a failed command leaves.

use std::fmt::Display;

pub(super) struct Failure(pub String);

pub(super) type Outcome<T = ()> = Result<T, Failure>;

/// Names the pool or file that an error is about.
pub(super) trait About<T> {
    fn about(self, subject: impl Display) -> Outcome<T>;
}

impl<T, E: Display> About<T> for Result<T, E> {
    fn about(self, subject: impl Display) -> Outcome<T> {
        self.map_err(|error| Failure(format!("{subject}: {error}")))
    }
}
