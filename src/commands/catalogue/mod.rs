//! Each command, once: a type with its request, its result and what it does.
//!
//! A new one goes into the file of its subject, and its name into the list below.

pub(crate) mod attachments;
mod command;
pub(crate) mod containers;
pub(crate) mod files;
pub(crate) mod images;
mod new_size;
pub(crate) mod pools;
pub(crate) mod replication;
pub(crate) mod snapshots;
mod streams;
pub(crate) mod volumes;

use std::io;

pub(super) use command::Context;
pub(crate) use command::{Command, Listing};
pub(crate) use new_size::NewSize;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Result;

async fn run_to_json(command: impl Command, context: Context<'_, '_>) -> Result<Value> {
    Ok(serde_json::to_value(command.run(context).await?).map_err(io::Error::from)?)
}

/// Takes each command's name on the wire, and its type. Those with no fields go as a bare name.
macro_rules! requests {
    ($($name:ident($command:path),)* ; $($bare:ident = $unit:path,)*) => {
        /// Any command, as it crosses the socket.
        #[derive(Clone, Serialize, Deserialize)]
        pub(crate) enum Request {
            $($name($command),)*
            $($bare,)*
        }

        impl Request {
            pub(super) fn changes_pool(&self) -> bool {
                match self {
                    $(Self::$name(command) => command.changes_pool(),)*
                    $(Self::$bare => $unit.changes_pool(),)*
                }
            }

            pub(super) async fn run(self, context: Context<'_, '_>) -> Result<Value> {
                match self {
                    $(Self::$name(command) => run_to_json(command, context).await,)*
                    $(Self::$bare => run_to_json($unit, context).await,)*
                }
            }
        }

        $(impl From<$command> for Request {
            fn from(command: $command) -> Self {
                Self::$name(command)
            }
        })*

        $(impl From<$unit> for Request {
            fn from(_: $unit) -> Self {
                Self::$bare
            }
        })*
    };
}

requests! {
    Create(volumes::Create),
    List(volumes::List),
    Remove(volumes::Remove),
    RemoveAll(volumes::RemoveAll),
    Rename(volumes::Rename),
    Link(volumes::Link),
    Label(volumes::Label),
    Mark(volumes::Mark),
    Resize(volumes::Resize),
    Snapshot(snapshots::Snapshot),
    Revert(snapshots::Revert),
    Clone(snapshots::CloneVolume),
    Diff(snapshots::Diff),
    Send(replication::SendStream),
    Receive(replication::ReceiveStream),
    Inventory(replication::Inventory),
    NextOfKin(replication::NextOfKin),
    Pin(replication::Pin),
    Discard(replication::Discard),
    Import(images::Import),
    Export(images::Export),
    Files(files::Files),
    PutTree(files::PutTree),
    CreateFromLayers(containers::CreateFromLayers),
    Attach(attachments::Attach),
    Detach(attachments::Detach),
    Locate(attachments::Locate),
    Grow(pools::Grow),
    Owners(pools::Owners),
    ;
    Status = pools::Status,
    Scrub = pools::Scrub,
    Upgrade = pools::Upgrade,
}
