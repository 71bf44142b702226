//! Building a file system from a container's layers.

use std::io::Read;

use super::admit::admit;
use super::archive::Reader;
use super::attributes::{Attributes, Time};
use super::filesystem::Filesystem;
use super::format::Recipe;
use super::identity::renew_identity;
use super::import::{Import, Manner};
use super::inode::ROOT;
use super::whiteouts::Whiteouts;
use super::xattr::SELINUX_LABEL;
use super::{Disk, Error};

impl Recipe {
    /// Formats a volume for its lowest layer. Other images may share the result, so it has no label or owner yet.
    pub fn format_for_layers(&self, disk: &dyn Disk) -> Result<(), Error> {
        Self { inodes: self.inodes, ..Self::default() }.lay_out(disk)?;
        // Few layers list the root, and the same image should give the same tree.
        Filesystem::change(disk, |fs| {
            let mut root = fs.inode(ROOT)?;
            root.set_attributes(&Attributes { modified: Time::default(), ..root.attributes() });
            fs.save(&mut root)
        })
    }

    /// Gives a stack of layers its own UUID, its label and its owner.
    pub fn finish_layers(&self, disk: &dyn Disk) -> Result<(), Error> {
        if !renew_identity(disk, Some(self.padded_label()?))? {
            return Err(Error::NotExt4);
        }
        self.give_root(disk)
    }
}

/// Applies one layer, which is not compressed. Returns warnings for the user.
pub(crate) fn apply_layer(disk: &dyn Disk, tar: &mut dyn Read) -> Result<Vec<String>, Error> {
    let mut reader = Reader::of_layer(tar);
    Filesystem::change(disk, |fs| {
        let (mut import, mut whiteouts) = (Import::new(fs, Manner::Layer), Whiteouts::new(fs)?);
        while let Some(mut member) = reader.next()? {
            if whiteouts.obey(&member, &mut import).map_err(|error| error.at(&member.path))? {
                continue;
            }
            // It comes from the policy of the machine that built the image.
            member.attributes.xattrs.retain(|(name, _)| name != SELINUX_LABEL);
            admit(&mut member, &mut reader.warnings);
            let added = import.add(&member, &mut reader);
            added.and_then(|added| whiteouts.spare(&member, added, &import)).map_err(|error| error.at(&member.path))?;
        }
        fs.resolve_acls(&mut reader.accounts, &mut reader.warnings).map(|()| reader.warnings.lines())
    })
}
