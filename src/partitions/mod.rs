//! Partition tables, GPT and MBR: finding the root file system, and extending the last partition.

mod choice;
mod gpt;
mod mbr;
mod partition;
mod table;
mod window;

pub(crate) use choice::file_system_on;
pub(crate) use partition::Partition;
pub(crate) use table::Table;
pub(crate) use window::Window;
