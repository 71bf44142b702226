//! Adding the members of a tar to a file system, one by one.

use rustc_hash::FxHashSet;

use super::Error;
use super::archive::{Body, Member, Reader};
use super::attributes::{Attributes, Kind};
use super::content::DataWriter;
use super::directory::Directory;
use super::edit::chmod_acl;
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{INLINE, Inode, ROOT};
use super::xattr::ACCESS_ACL;

/// What a member does to what is there already. In any case it replaces a file or an empty folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Manner {
    Extract,
    /// It also replaces a whole tree.
    Layer,
    /// A link to a folder stands for that folder, and so does not give way to one. The top folder keeps its
    /// attributes, and with `keeps_folders` so does any that was there.
    Merge {
        keeps_folders: bool,
    },
}

/// Where a member went.
pub(super) struct Added {
    pub folder: u32,
    pub inode: u32,
}

pub(super) struct Import<'f> {
    fs: &'f Filesystem<'f>,
    manner: Manner,
    writer: DataWriter<'f>,
    /// The folder from which paths start, and its path.
    top: (u32, Vec<u8>),
    /// For folders that the tar does not list.
    implied: Attributes,
    /// The last member's folder, and its path.
    parent: Option<(Vec<u8>, Directory<'f>)>,
    /// The inodes that were made here. [`Manner::Extract`] has no use for them.
    pub made: FxHashSet<u32>,
}

impl<'f> Import<'f> {
    pub fn new(fs: &'f Filesystem<'f>, manner: Manner) -> Self {
        let (writer, implied) = (DataWriter::new(fs), Attributes::new(0o755, 0, 0));
        Self { fs, manner, writer, top: (ROOT, Vec::new()), implied, parent: None, made: FxHashSet::default() }
    }

    /// Makes paths start at `path`. Missing folders, there and from now on, get this owner.
    pub fn enter(&mut self, path: &[u8], (uid, gid): (u32, u32)) -> Result<(), Error> {
        self.implied = Attributes { uid, gid, ..self.implied.clone() };
        let mut top = Directory::open(self.fs, self.follow(path)?)?.inode;
        top.touch();
        self.top = (top.number, [path, b"/"].concat());
        self.fs.save(&mut top)
    }

    /// Call it before folders are changed in any other way.
    pub fn close_folder(&mut self) {
        self.parent = None;
    }

    pub fn add(&mut self, member: &Member, reader: &mut Reader<'_>) -> Result<Added, Error> {
        let mut names = member.names()?;
        let Some(name) = names.pop() else {
            self.close_folder();
            if member.body != Body::Folder {
                return Err(PathProblem::IsAFolder.into());
            }
            let inode = self.update(self.fs.inode(self.top.0)?, member, reader)?;
            return Ok(Added { folder: inode, inode });
        };
        let path = names.join(&b'/');
        let mut parent = match self.parent.take() {
            Some((known, parent)) if known == path => parent,
            _ => self.open_folder(&names)?,
        };
        let folder = parent.inode.number;
        if member.body == Body::Folder
            && let Some(target) = self.linked_folder(&parent, name, member)?
        {
            return Ok(Added { folder, inode: target });
        }
        let inode = self.add_to(&mut parent, name, member, reader)?;
        self.parent = Some((path, parent));
        Ok(Added { folder, inode })
    }

    fn full_path(&self, path: &[u8]) -> Vec<u8> {
        [&self.top.1, path].concat()
    }

    fn note(&mut self, new: Inode) -> Inode {
        if self.manner != Manner::Extract {
            self.made.insert(new.number);
        }
        new
    }

    /// A tar need not list a folder before its contents, or at all. Making one leaves its parent's times alone.
    fn open_folder(&mut self, names: &[&[u8]]) -> Result<Directory<'f>, Error> {
        let fs = self.fs;
        let mut folder = Directory::open(fs, fs.inode(self.top.0)?)?;
        for (index, name) in names.iter().enumerate() {
            let inode = match folder.lookup(name)?.map(|number| fs.inode(number)).transpose()? {
                None => self.note(fs.make_folder(&mut folder, name, &self.implied)?),
                Some(link) if link.kind == Kind::Symlink => self.follow(&names[..=index].join(&b'/'))?,
                Some(inode) => inode,
            };
            folder = Directory::open(fs, inode)?;
        }
        Ok(folder)
    }

    /// Where a path leads, which is made a folder if it is missing.
    fn follow(&mut self, path: &[u8]) -> Result<Inode, Error> {
        let fs = self.fs;
        let resolved = fs.resolve(&self.full_path(path), true, Some(&self.implied))?;
        if let Some(inode) = resolved.inode {
            return Ok(inode);
        }
        let (parent, name) = resolved.entry.ok_or(PathProblem::NotFound)?;
        Ok(self.note(fs.make_folder(&mut Directory::open(fs, fs.inode(parent)?)?, &name, &self.implied)?))
    }

    /// In a merge: the folder to which a link in the place of `member` leads.
    fn linked_folder(&self, parent: &Directory<'_>, name: &[u8], member: &Member) -> Result<Option<u32>, Error> {
        if !matches!(self.manner, Manner::Merge { .. }) {
            return Ok(None);
        }
        let found = parent.lookup(name)?.map(|number| self.fs.inode(number)).transpose()?;
        if found.is_none_or(|found| found.kind != Kind::Symlink) {
            return Ok(None);
        }
        match self.fs.resolve(&self.full_path(&member.path), true, None) {
            Err(Error::Problem(_)) => Ok(None),
            resolved => Ok(resolved?.inode.filter(|target| target.kind == Kind::Folder).map(|target| target.number)),
        }
    }

    fn add_to(
        &mut self,
        parent: &mut Directory<'_>,
        name: &[u8],
        member: &Member,
        reader: &mut Reader<'_>,
    ) -> Result<u32, Error> {
        let (fs, attributes) = (self.fs, &Attributes { xattrs: Vec::new(), ..member.attributes });
        let new_inode = |kind, attributes| fs.new_inode_with(kind, attributes, |inode| inode.inherit(&parent.inode));
        let mut inode;
        match &member.body {
            Body::Folder => {
                let folder = match parent.lookup(name)?.map(|number| fs.inode(number)).transpose()? {
                    Some(folder) if folder.kind == Kind::Folder => folder,
                    _ => self.note(fs.make_folder(parent, name, attributes)?),
                };
                return self.update(folder, member, reader);
            }
            Body::HardLink(target) => {
                let found = fs.resolve(&self.full_path(target), false, None).and_then(|found| Ok(found.existing()?));
                let inode = found.map_err(|error| error.at(target))?;
                return self.insist(fs.hard_link(parent, name, inode.clone()), parent, name, &inode);
            }
            Body::File { size, regions } => {
                inode = new_inode(Kind::File, attributes)?;
                for region in regions {
                    self.writer.copy(region.clone(), |buffer| reader.read(buffer))?;
                }
                self.writer.finish(&mut inode, *size)?;
            }
            Body::Symlink(target) => {
                inode = new_inode(Kind::Symlink, &Attributes { permissions: 0o777, ..attributes.clone() })?;
                fs.set_target(&mut inode, target)?;
            }
            Body::Special(kind, device) => {
                inode = new_inode(*kind, attributes)?;
                inode.set_device(*device)?;
            }
        }
        fs.set_most_xattrs(&mut inode, member, &mut reader.warnings)?;
        fs.save(&mut inode)?;
        let inode = self.note(inode);
        self.insist(fs.link(parent, name, &inode), parent, name, &inode)
    }

    /// Takes the outcome of naming `inode`. In a layer, it clears away a tree that was in the way.
    fn insist(
        &self,
        named: Result<(), Error>,
        parent: &mut Directory<'_>,
        name: &[u8],
        inode: &Inode,
    ) -> Result<u32, Error> {
        match named {
            Err(Error::Problem(PathProblem::NotEmpty)) if self.manner == Manner::Layer => {
                self.fs.unlink(parent, name, true)?;
                self.fs.link(parent, name, inode)?;
            }
            named => named?,
        }
        Ok(inode.number)
    }

    fn update(&self, mut folder: Inode, member: &Member, reader: &mut Reader<'_>) -> Result<u32, Error> {
        match self.manner {
            Manner::Merge { keeps_folders } if !self.made.contains(&folder.number) => {
                if keeps_folders || folder.number == self.top.0 {
                    folder.touch();
                } else {
                    folder = self.add_attributes(folder, member, reader)?;
                }
            }
            _ => {
                folder.set_attributes(&member.attributes);
                self.fs.set_most_xattrs(&mut folder, member, &mut reader.warnings)?;
            }
        }
        self.fs.save(&mut folder).map(|()| folder.number)
    }

    /// As tar does to a folder that exists: the extended attributes that the member does not name stay.
    fn add_attributes(&self, folder: Inode, member: &Member, reader: &mut Reader<'_>) -> Result<Inode, Error> {
        let (mut folder, mut merged) = (Directory::open(self.fs, folder)?, member.clone());
        let mut old = self.fs.xattrs(&folder.inode)?;
        let old_acl = old.iter_mut().find(|(name, _)| name == ACCESS_ACL);
        let had_acl = old_acl.map(|(_, acl)| chmod_acl(acl, member.attributes.permissions)).is_some();
        if had_acl || !member.attributes.xattrs.is_empty() {
            old.retain(|(name, _)| member.attributes.xattrs.iter().all(|(new, _)| new != name));
            merged.attributes.xattrs.extend(old);
            // The names of an inline folder lie among its attributes.
            if folder.inode.has_flag(INLINE) {
                folder.leave_inode()?;
            }
            self.fs.set_most_xattrs(&mut folder.inode, &merged, &mut reader.warnings)?;
        }
        folder.inode.set_attributes(&member.attributes);
        Ok(folder.inode)
    }
}
