//! Warning once, as something fills.

const LEVELS: [u64; 2] = [95, 80];

pub(crate) struct Gauge {
    what: &'static str,
    advice: &'static str,
    /// The highest warning given so far, in percent.
    warned: u64,
}

impl Gauge {
    pub(crate) const fn new(what: &'static str, advice: &'static str) -> Self {
        Self { what, advice, warned: 0 }
    }

    pub(crate) fn show(&mut self, percent: u64) {
        let level = LEVELS.into_iter().find(|&level| percent >= level).unwrap_or(0);
        if level > self.warned {
            tracing::warn!("{} is over {level}% full; {}", self.what, self.advice);
        }
        // A few percent of slack keep what hovers at a level from repeating itself.
        if level > self.warned || percent + 3 < self.warned {
            self.warned = level;
        }
    }
}
