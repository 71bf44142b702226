//! Making what a tar says of its members into what Linux would store for them.

use super::Error;
use super::acl::{Accounts, Acl, Tag, id_in};
use super::archive::{Body, Member};
use super::attributes::{Attributes, Kind, Xattr};
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{Inode, ROOT};
use super::walk::{Step, Walk};
use super::warnings::{Warning, Warnings};
use super::xattr::{ACCESS_ACL, DEFAULT_ACL, is_acl};

/// The longest list of users or groups that is read.
const MAX_ACCOUNTS_FILE: u64 = 16 << 20;
const MAX_XATTR_NAME: usize = 255;

/// Leaves out what Linux would refuse, and makes the mode agree with the ACL.
pub(super) fn admit(Member { path, body, attributes }: &mut Member, warnings: &mut Warnings) {
    let Attributes { permissions, uid, gid, xattrs, .. } = attributes;
    for (id, set_id) in [(uid, libc::S_ISUID), (gid, libc::S_ISGID)] {
        if *id == u32::MAX && !matches!(body, Body::HardLink(_)) {
            (*id, *permissions) = (0, *permissions & !set_id);
            warnings.add(Warning::NoOwner, &[path]);
        }
    }
    xattrs.retain_mut(|(name, value)| {
        if !is_possible(name, body) {
            warnings.add(Warning::ForeignXattr, &[path, name]);
            return false;
        }
        let Some(mut acl) = is_acl(name).then(|| Acl::decode(value)).flatten() else { return true };
        if acl.is_empty() {
            return false;
        }
        acl.complete(*permissions);
        *value = acl.encode();
        if name == ACCESS_ACL {
            // bsdtar has the owning group's rights in the header, where Linux has the mask.
            *permissions = *permissions & !0o777 | acl.mode();
        }
        name == DEFAULT_ACL || !acl.is_plain()
    });
}

fn is_possible(name: &[u8], body: &Body) -> bool {
    let is_in = |space: &[u8]| name.len() > space.len() && name.starts_with(space);
    let fits_kind = match body {
        // The file has them from its first name.
        Body::HardLink(_) => return true,
        Body::Folder => is_in(b"user.") || is_acl(name),
        Body::File { .. } => is_in(b"user.") || name == ACCESS_ACL,
        Body::Special(..) => name == ACCESS_ACL,
        Body::Symlink(_) => false,
    };
    (fits_kind || is_in(b"trusted.") || is_in(b"security.")) && name.len() <= MAX_XATTR_NAME && !name.contains(&0)
}

/// Tells a container's image or layer from a root file system.
#[derive(Default)]
pub(super) struct ContainerSigns {
    has_manifest: bool,
    has_layer: bool,
}

impl ContainerSigns {
    pub fn look_at(&mut self, member: &Member, warnings: &mut Warnings) -> Result<(), Error> {
        match member.names()?[..] {
            [b"manifest.json" | b"repositories" | b"oci-layout"] => self.has_manifest = true,
            [_, b"layer.tar"] | [b"blobs", b"sha256", _] => self.has_layer = true,
            [.., name] if name.starts_with(b".wh.") => warnings.add(Warning::Whiteout, &[&member.path]),
            _ => return Ok(()),
        }
        if self.has_manifest && self.has_layer {
            warnings.add(Warning::ContainerImage, &[]);
        }
        Ok(())
    }
}

impl Filesystem<'_> {
    /// Sets as many extended attributes as fit: the ACLs, then those for security, then the smallest.
    pub fn set_most_xattrs(&self, inode: &mut Inode, member: &Member, warnings: &mut Warnings) -> Result<(), Error> {
        let (mut xattrs, size) = (member.attributes.xattrs.clone(), |xattr: &Xattr| xattr.0.len() + xattr.1.len());
        let room = self.sb.block_size + self.sb.inode_size;
        xattrs.sort_by_key(|xattr| {
            (!is_acl(&xattr.0), size(xattr) > room || !xattr.0.starts_with(b"security."), size(xattr))
        });
        let mut total: usize = xattrs.iter().filter(|xattr| !is_acl(&xattr.0)).map(size).sum();
        loop {
            match if total > room { Err(PathProblem::BadAttributes.into()) } else { self.set_xattrs(inode, &xattrs) } {
                Err(Error::Problem(PathProblem::BadAttributes)) => {
                    // Without its ACL, a file's group would have all the rights of the mask.
                    let last = xattrs.pop_if(|xattr| !is_acl(&xattr.0)).ok_or(PathProblem::BadAttributes)?;
                    warnings.add(Warning::LargeXattr, &[&member.path, &last.0]);
                    total -= size(&last);
                }
                result => return result,
            }
        }
    }

    /// Puts numbers in place of the names in all ACLs, by the volume's own lists, or else by the owners of its files.
    pub fn resolve_acls(&self, accounts: &mut Accounts, warnings: &mut Warnings) -> Result<(), Error> {
        if !accounts.any_wanted() {
            return Ok(());
        }
        // The lists may be among the data that waits to be written.
        self.cache.borrow_mut().flush(self.disk)?;
        for folder in ["usr/lib", "etc"] {
            for (tag, file) in [(Tag::User, "passwd"), (Tag::Group, "group")] {
                for line in self.accounts_file(&format!("{folder}/{file}"))?.rsplit(|&byte| byte == b'\n') {
                    let mut fields = line.split(|&byte| byte == b':');
                    if let (Some(name), Some(id)) = (fields.next(), fields.nth(1).and_then(id_in)) {
                        accounts.learn(tag, name, id);
                    }
                }
            }
        }
        let mut resolve = |mut inode: Inode, path: &[u8]| {
            let (mut xattrs, mut changed) = (self.xattrs(&inode)?, false);
            for (_, value) in xattrs.iter_mut().filter(|(name, value)| is_acl(name) && !Acl::is_valid(value)) {
                let mut acl = Acl::decode(value).ok_or_else(|| inode.damage("has a malformed ACL"))?;
                acl.resolve(accounts, |name| warnings.add(Warning::UnknownAccount, &[path, name]));
                (*value, changed) = (acl.encode(), true);
            }
            if changed {
                self.set_xattrs(&mut inode, &xattrs)?;
                self.save(&mut inode)?;
            }
            Ok::<_, Error>(inode)
        };
        let mut walk = Walk::new(self, resolve(self.inode(ROOT)?, b".")?)?;
        while let Some(step) = walk.next()? {
            let Step::Entry(inode) = step else { continue };
            let inode = resolve(inode, &walk.path)?;
            if inode.kind == Kind::Folder {
                walk.enter(inode)?;
            }
        }
        Ok(())
    }

    /// Empty if there is none.
    fn accounts_file(&self, path: &str) -> Result<Vec<u8>, Error> {
        let (mut text, found) = (Vec::new(), self.resolve(path.as_bytes(), true, None));
        let found = match found {
            Err(Error::Problem(_)) => None,
            found => found?.inode,
        };
        if let Some(file) = found.filter(|file| file.kind == Kind::File && file.size() <= MAX_ACCOUNTS_FILE) {
            self.copy_out(&self.map(&file)?, file.size(), &mut text)?;
        }
        Ok(text)
    }
}
