//! Files inside a volume's ext4.

use std::ffi::OsString;
use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

use super::command::{Command, Context, Listing};
use super::streams::{Output, with_input};
use crate::Result;
use crate::ext4::{self, Entry, Keep, Merge};
use crate::partitions::file_system_on;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum FileAction {
    List,
    Get,
    Put {
        mode: u32,
        uid: u32,
        gid: u32,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        keep: Option<Keep>,
    },
    Remove {
        recursive: bool,
    },
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Files {
    pub name: String,
    pub path: OsString,
    pub action: FileAction,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<u32>,
}

impl Command for Files {
    type Output = ();

    fn changes_pool(&self) -> bool {
        !matches!(self.action, FileAction::List | FileAction::Get)
    }

    fn streams(&self) -> bool {
        matches!(self.action, FileAction::Get | FileAction::Put { .. })
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<()> {
        let (name, path, partition) = (&self.name, self.path.as_bytes(), self.partition);
        match self.action {
            FileAction::List => {
                let entries =
                    pool.inspect(name, |disk| Ok(ext4::list(&file_system_on(disk, partition)?, path)?)).await?;
                Ok(entries.into_iter().try_for_each(|entry| peer.item(entry))?)
            }
            FileAction::Get => {
                let mut tar = BufWriter::with_capacity(64 << 10, Output(peer));
                pool.inspect(name, |disk| Ok(ext4::get(&file_system_on(disk, partition)?, path, &mut tar)?)).await?;
                Ok(tar.flush()?)
            }
            FileAction::Put { mode, uid, gid, keep } => {
                pool.edit(name, |disk| {
                    let disk = file_system_on(disk, partition)?;
                    with_input(peer, |content| ext4::put(&disk, path, content, mode, (uid, gid), keep))
                })
                .await
            }
            FileAction::Remove { recursive } => {
                pool.edit(name, |disk| Ok(ext4::remove(&file_system_on(disk, partition)?, path, recursive)?)).await
            }
        }
    }
}

impl Listing for Files {
    type Item = Entry;
}

/// Unpacks the tar that the client sends.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PutTree {
    pub name: String,
    pub path: OsString,
    pub merge: Merge,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<u32>,
}

impl Command for PutTree {
    /// Warnings.
    type Output = Vec<String>;

    fn streams(&self) -> bool {
        true
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        let unpack = |disk: &dyn ext4::Disk| {
            let disk = file_system_on(disk, self.partition)?;
            warnings = with_input(peer, |tar| ext4::put_tree(&disk, self.path.as_bytes(), tar, self.merge))?;
            Ok(())
        };
        pool.edit(&self.name, unpack).await.map(|()| warnings)
    }
}
