//! Putting a whole tree into a folder of a volume.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::admit::admit;
use super::archive::{Body, Member, Reader};
use super::edit::chmod_acl;
use super::filesystem::Filesystem;
use super::import::{Import, Manner};
use super::xattr::{ACCESS_ACL, SELINUX_LABEL};
use super::{Disk, Error};

/// What to make of a tree's attributes.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Merge {
    /// The tar was made from a folder on the user's machine. Its attributes then go only to what is new.
    pub is_folder: bool,
    /// For regular files, in place of their own.
    pub mode: Option<u32>,
    pub owner: Option<(u32, u32)>,
}

impl Merge {
    fn adjust(self, Member { body, attributes, .. }: &mut Member) {
        if let Some(owner) = self.owner.filter(|&owner| owner != (attributes.uid, attributes.gid)) {
            (attributes.uid, attributes.gid) = owner;
            // As chown does: the program must not gain the rights of its new owner.
            if *body != Body::Folder {
                attributes.permissions &= !(libc::S_ISUID | libc::S_ISGID);
            }
        }
        if let (Some(mode), Body::File { .. }) = (self.mode, body) {
            attributes.permissions = mode;
            let acls = attributes.xattrs.iter_mut().filter(|(name, _)| name == ACCESS_ACL);
            acls.for_each(|(_, acl)| chmod_acl(acl, mode));
        }
        attributes.xattrs.retain(|(name, _)| !self.is_folder || name != SELINUX_LABEL);
    }
}

/// Unpacks `tar` in the folder at `path`, which is made if it is missing. Returns warnings for the user.
pub(crate) fn put_tree(disk: &dyn Disk, path: &[u8], tar: &mut dyn Read, merge: Merge) -> Result<Vec<String>, Error> {
    Filesystem::change(disk, |fs| {
        let mut import = Import::new(fs, Manner::Merge { keeps_folders: merge.is_folder });
        import.enter(path, merge.owner.unwrap_or_default()).map_err(|error| error.at(path))?;
        let mut reader = Reader::of_any_writer(tar)?;
        while let Some(mut member) = reader.next()? {
            admit(&mut member, &mut reader.warnings);
            merge.adjust(&mut member);
            import.add(&member, &mut reader).map_err(|error| error.at(&member.path))?;
        }
        fs.resolve_acls(&mut reader.accounts, &mut reader.warnings).map(|()| reader.warnings.lines())
    })
}
