//! Trying again after a failure that may pass.

use std::io;
use std::time::Duration;

use crate::image::problem::refusal;

const TRIES: u32 = 6;
const FIRST_PAUSE: Duration = Duration::from_millis(200);
/// The most that a server can ask to be waited for, in all.
const LONGEST_WAIT: Duration = Duration::from_secs(120);

pub(super) enum Failure {
    Final(io::Error),
    /// With the pause that the server has asked for.
    Passing(String, Option<Duration>),
    /// It has taken long already, so it counts as several tries.
    Silence(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Final(error)
    }
}

#[derive(Default)]
pub(super) struct Patience {
    tries: u32,
    waited: Duration,
}

impl Patience {
    /// Returns when it is time for another try, or gives up.
    pub fn bear(&mut self, failure: Failure) -> io::Result<()> {
        let (why, asked, tries) = match failure {
            Failure::Final(error) => return Err(error),
            Failure::Passing(why, asked) => (why, asked, 1),
            Failure::Silence(why) => (why, None, TRIES / 2),
        };
        let pause = asked.unwrap_or(FIRST_PAUSE * (1 << self.tries));
        (self.tries, self.waited) = (self.tries + tries, self.waited.saturating_add(pause));
        if self.waited > LONGEST_WAIT {
            return Err(refusal(format!("{why}; try again in {} s", pause.as_secs())));
        }
        if self.tries >= TRIES {
            return Err(refusal(format!("{why}; gave up after several tries")));
        }
        if pause >= Duration::from_secs(5) {
            tracing::warn!("{why}; waiting {} s", pause.as_secs());
        }
        std::thread::sleep(pause);
        Ok(())
    }
}

pub(super) fn persist<T>(mut attempt: impl FnMut() -> Result<T, Failure>) -> io::Result<T> {
    let mut patience = Patience::default();
    loop {
        match attempt() {
            Ok(result) => return Ok(result),
            Err(failure) => patience.bear(failure)?,
        }
    }
}
