//! The object index, after *Object Index*: an lfix container from big-endian ids to inode and generation.
//!
//! The engine's lock is the index's lock, so a lookup and the load of its inode are one step. The index finds
//! itself, and every other object without an id, by igif.

use super::Namespace;
use crate::fs::format::{Cookie, Fid, Inode, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::tree::{TreeChange, TreeView};
use crate::iam::Container;
use crate::node::NodeRead;

const KEY_AND_RECORD: usize = 16;
const POINTER: usize = 4;
const OWN_ID: Fid = Fid::igif(Cookie { inode: InodeNumber::OBJECT_INDEX, generation: 1 });

fn decode(record: &[u8]) -> Try<Cookie> {
    Cookie::from_record(record).ok_or_else(|| Stall::damaged("the object index holds an impossible record"))
}

impl Namespace<'_> {
    /// The container is made with its first entry.
    fn object_index(&self) -> Try<(Option<Container>, TreeView<'_>)> {
        let own = self.cookie_of(OWN_ID)?.ok_or_else(|| Stall::damaged("the object index cannot be found"))?;
        let view = self.tree(own.inode)?;
        let container = (view.node_count() > 0).then(|| Container::open(&view)).transpose()?;
        if container
            .as_ref()
            .is_some_and(|index| (index.key_size(), index.record_size()) != (KEY_AND_RECORD, KEY_AND_RECORD))
        {
            return Err(Stall::damaged("the object index has keys or records of the wrong size"));
        }
        Ok((container, view))
    }

    fn cookie_of(&self, fid: Fid) -> Try<Option<Cookie>> {
        if let Some(cookie) = fid.as_igif() {
            return Ok(Some(cookie));
        }
        let (Some(index), view) = self.object_index()? else { return Ok(None) };
        index.lookup(&view, &fid.to_key())?.as_deref().map(decode).transpose()
    }

    /// The live object with this id. An entry that outlived its object finds nothing.
    pub(crate) fn find_by_id(&self, fid: Fid) -> Try<Option<(Cookie, Inode)>> {
        let Some(cookie) = self.cookie_of(fid)? else { return Ok(None) };
        let Some(inode) = self.current(cookie)? else { return Ok(None) };
        let is_there = inode.fid.unwrap_or(Fid::igif(cookie)) == fid && self.is_live(cookie, &inode)?;
        Ok((is_there && !self.is_withheld(cookie, &inode)?).then_some((cookie, inode)))
    }

    /// Up to `limit` later versions of `after`, in order.
    pub(crate) fn versions_after(&self, after: Fid, limit: usize) -> Try<Vec<Fid>> {
        let (Some(index), view) = self.object_index()? else { return Ok(Vec::new()) };
        let (mut found, mut next) = (Vec::new(), index.cursor(&view).at_least(&after.to_key())?);
        while let Some(cursor) = next.filter(|_| found.len() < limit) {
            match Fid::from_key(cursor.key()).filter(|fid| (fid.sequence, fid.number) == (after.sequence, after.number))
            {
                Some(fid) => found.extend((fid > after).then_some(fid)),
                None => break,
            }
            next = cursor.advance()?;
        }
        Ok(found)
    }

    pub(super) fn plan_index_insert(&self, fid: Fid, cookie: Cookie) -> Try<TreeChange> {
        let (index, mut view) = self.object_index()?;
        let index =
            index.map_or_else(|| Container::create_lfix(&mut view, KEY_AND_RECORD, KEY_AND_RECORD, POINTER), Ok)?;
        if !index.insert(&mut view, &fid.to_key(), &cookie.to_record())? {
            return Err(Stall::damaged(format_args!("the id {fid} has been given out before")));
        }
        Ok(view.finish())
    }

    /// An inode that a crash left behind may carry an id that was never its own durably, and is another's now.
    pub(super) fn plan_index_delete(&self, fid: Fid, cookie: Cookie) -> Try<Option<TreeChange>> {
        let (Some(index), mut view) = self.object_index()? else { return Ok(None) };
        if index.lookup(&view, &fid.to_key())?.as_deref() != Some(&cookie.to_record()[..]) {
            return Ok(None);
        }
        index.delete(&mut view, &fid.to_key())?;
        Ok(Some(view.finish()))
    }
}
