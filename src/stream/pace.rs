//! A transfer yields to a server's clients.

use std::time::{Duration, Instant};

const BETWEEN_LOOKS: Duration = Duration::from_millis(50);
const LONGEST_REST: Duration = Duration::from_millis(50);

/// The default never yields.
#[derive(Default)]
pub(crate) struct Pace<'a> {
    /// Counts clients' requests.
    requests: Option<&'a dyn Fn() -> u64>,
    /// The time of the last look, and the count then.
    last: Option<(Instant, u64)>,
    is_crowded: bool,
}

impl<'a> Pace<'a> {
    pub(crate) fn beside(requests: &'a dyn Fn() -> u64) -> Self {
        Self { requests: Some(requests), ..Self::default() }
    }

    /// Whether clients have been at work lately.
    pub(super) fn is_crowded(&mut self) -> bool {
        if let Some(requests) = self.requests.filter(|_| self.last.is_none_or(|last| last.0.elapsed() >= BETWEEN_LOOKS))
        {
            let count = requests();
            self.is_crowded = self.last.replace((Instant::now(), count)).is_some_and(|last| last.1 != count);
        }
        self.is_crowded
    }

    /// Leaves clients the device and the processor for as long as the last step has had them.
    pub(super) fn rest_after(&self, step: Duration) {
        if self.is_crowded {
            std::thread::sleep(step.min(LONGEST_REST));
        }
    }
}
