//! Guessing which WRITE a FLUSH will follow, so that the flush can be under way when the client asks for it.
//!
//! A wrong guess costs one device flush, and ends the guessing until the client has kept time again.

use super::request::Command;

/// How often in a row the same number of WRITEs must have come between two FLUSHes.
const REPEATS: u32 = 3;

#[derive(Default)]
pub(crate) struct Rhythm {
    /// WRITEs since the last FLUSH, and between the last two.
    writes: u32,
    period: u32,
    repeats: u32,
}

impl Rhythm {
    /// Takes each command in turn, and returns whether a FLUSH is likely to come next.
    pub(crate) fn flush_follows(&mut self, command: Command) -> bool {
        match command {
            Command::Write => self.writes = self.writes.saturating_add(1),
            Command::Flush if self.writes > 0 => {
                self.repeats = if self.writes == self.period { REPEATS.min(self.repeats + 1) } else { 1 };
                self.period = std::mem::take(&mut self.writes);
            }
            _ => {}
        }
        command == Command::Write && self.repeats == REPEATS && self.writes == self.period
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Puts in upper case the writes that are taken to precede a flush.
    fn guesses(commands: &str) -> String {
        let mut rhythm = Rhythm::default();
        let guess = |letter| match letter {
            'w' if rhythm.flush_follows(Command::Write) => 'W',
            'f' if rhythm.flush_follows(Command::Flush) => 'F',
            'r' if rhythm.flush_follows(Command::Read) => 'R',
            other => other,
        };
        commands.chars().map(guess).collect()
    }

    #[test]
    fn only_a_steady_client_is_anticipated_and_a_miss_is_not_repeated() {
        assert_eq!(guesses("wf wf wf wf wrf wwww f wf wf"), "wf wf wf Wf Wrf Wwww f wf wf");
        assert_eq!(guesses("wwf wwf wwf wwf f wwf"), "wwf wwf wwf wWf f wWf");
        assert_eq!(guesses("wf wwf wf wwf wf wwf"), "wf wwf wf wwf wf wwf");
    }
}
