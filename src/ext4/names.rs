//! Giving and taking names, with the link counts that go with them. Each of these saves the folder's inode.

use super::Error;
use super::attributes::{Attributes, Kind};
use super::directory::Directory;
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{INDEXED, Inode, ROOT};
use super::superblock::Feature;
use super::walk::{Step, Walk};

const MAX_LINKS: u16 = 65_000;
/// The link count of a folder with too many subfolders to count.
const UNCOUNTED: u16 = 1;

impl Filesystem<'_> {
    /// Makes a folder under a name that is free.
    pub fn make_folder(
        &self,
        parent: &mut Directory<'_>,
        name: &[u8],
        attributes: &Attributes,
    ) -> Result<Inode, Error> {
        let inode = self.new_inode_with(Kind::Folder, attributes, |inode| inode.inherit(&parent.inode))?;
        let mut inode = Directory::create(self, inode, parent.inode.number)?.inode;
        self.save(&mut inode)?;
        let links = match parent.inode.links() {
            UNCOUNTED => UNCOUNTED,
            links if links < MAX_LINKS => links + 1,
            _ if self.sb.has(Feature::DIR_NLINK) && parent.inode.has_flag(INDEXED) => UNCOUNTED,
            _ => return Err(PathProblem::TooManyLinks.into()),
        };
        parent.inode.set_links(links);
        self.link(parent, name, &inode).map(|()| inode)
    }

    /// Names an inode that is saved and already counts this link. A file or an empty folder in the way is removed.
    pub fn link(&self, parent: &mut Directory<'_>, name: &[u8], inode: &Inode) -> Result<(), Error> {
        if !parent.insert(name, inode)? {
            self.unlink(parent, name, false)?;
            if !parent.insert(name, inode)? {
                return Err(parent.inode.damage("is a folder that has one name twice"));
            }
        }
        self.save(&mut parent.inode)
    }

    pub fn hard_link(&self, parent: &mut Directory<'_>, name: &[u8], mut inode: Inode) -> Result<(), Error> {
        match (inode.kind, inode.links()) {
            (Kind::Folder, _) => return Err(PathProblem::IsAFolder.into()),
            (_, MAX_LINKS..) => return Err(PathProblem::TooManyLinks.into()),
            (_, links) => inode.set_links(links + 1),
        }
        self.save(&mut inode)?;
        self.link(parent, name, &inode)
    }

    /// Removes a name, and frees whatever then has none.
    pub fn unlink(&self, parent: &mut Directory<'_>, name: &[u8], recursive: bool) -> Result<(), Error> {
        let inode = self.inode(parent.lookup(name)?.ok_or(PathProblem::NotFound)?)?;
        if inode.kind == Kind::Folder {
            let mut walk = Walk::for_removal(self, inode)?;
            while let Some(step) = walk.next()? {
                match step {
                    Step::Entry(inode) | Step::Leave(inode) if [ROOT, parent.inode.number].contains(&inode.number) => {
                        return Err(inode.damage("is a folder inside itself"));
                    }
                    Step::Entry(_) if !recursive => return Err(PathProblem::NotEmpty.into()),
                    Step::Entry(folder) if folder.kind == Kind::Folder => walk.enter(folder)?,
                    Step::Entry(inode) => self.drop_link(inode)?,
                    Step::Leave(folder) => self.destroy(folder)?,
                }
            }
            let links = parent.inode.links();
            parent.inode.set_links(links - u16::from(links > 2));
        } else {
            self.drop_link(inode)?;
        }
        parent.remove(name)?;
        self.save(&mut parent.inode)
    }

    fn drop_link(&self, mut inode: Inode) -> Result<(), Error> {
        if inode.links() == 1 {
            return self.destroy(inode);
        }
        inode.set_links(inode.links() - 1);
        self.save(&mut inode)
    }
}
