//! Listening, and the first words with a client.

pub(crate) mod io;
pub(crate) mod listeners;
pub(crate) mod lobby;
