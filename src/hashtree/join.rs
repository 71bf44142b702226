//! Giving room back: joining neighbours, collapsing the root, and returning to the inode. Nothing here allocates.

use super::header::{self, Links, ROOT, Side};
use super::leaf::{self, Leaf};
use super::path::{Path, Place, Step};
use super::{branch, inline};
use crate::node::{BadNode, NodeRead, NodeWrite};

/// Tidies the tree after the entry `(hash, name)` has left the leaf at `path`.
pub(super) fn after_removal<S: NodeWrite>(
    store: &mut S,
    mut path: Path,
    hash: u32,
    name: &[u8],
) -> Result<(), S::Error> {
    // A crash can leave any number of empty leaves, so one join may not be enough. Each frees a node.
    for _ in 0..store.node_count() {
        if !join_with_neighbour(store, &path)? {
            break;
        }
        collapse_root(store)?;
        path = Place::of(store, hash, name)?.path;
    }
    move_into_inode(store, &path)
}

/// How much of the node at `path` is used, and of how much: in bytes for a leaf, in children for a branch.
fn fill<S: NodeRead>(store: &S, path: &Path) -> Result<(usize, usize), S::Error> {
    Ok(match path.end().level {
        0 => (path.leaf(store)?.used(), leaf::capacity(store.node_size())),
        _ => (path.branch(store)?.count(), branch::capacity(store.node_size())),
    })
}

/// Joins a node with its lower-numbered neighbour among those that leave a quarter spare, or are empty.
fn join_with_neighbour<S: NodeWrite>(store: &mut S, path: &Path) -> Result<bool, S::Error> {
    let (used, capacity) = fill(store, path)?;
    let limit = capacity * 3 / 4;
    if used > limit {
        return Ok(false);
    }
    let mut neighbours = [Side::Back, Side::Forward].map(|side| (side, None));
    for (side, neighbour) in &mut neighbours {
        *neighbour = path.neighbour(store, *side)?;
    }
    neighbours.sort_by_key(|(_, neighbour)| neighbour.as_ref().map(|path| path.end().node));
    for (side, neighbour) in neighbours {
        let Some(neighbour) = neighbour else { continue };
        if used == 0 || used + fill(store, &neighbour)?.0 <= limit {
            let (left, right) = if side == Side::Back { (&neighbour, path) } else { (path, &neighbour) };
            join(store, left, right)?;
            return Ok(true);
        }
    }
    Ok(false)
}

/// The result takes the lower number of the two, and the right node's place and bound in the tree.
fn join<S: NodeWrite>(store: &mut S, left: &Path, right: &Path) -> Result<(), S::Error> {
    let (left_node, Step { node: right_node, level, .. }) = (left.end().node, right.end());
    let (kept, size) = (left_node.min(right_node), store.node_size());
    let outer = |left: Links, right: Links| Links { back: left.back, forward: right.forward };
    let joined = if level == 0 {
        let (left, right) = (left.leaf(store)?, right.leaf(store)?);
        let items = [left.items()?, right.items()?].concat();
        Leaf::build(kept, size, outer(left.links(), right.links()), &items)?.into_bytes()
    } else {
        let (left, right) = (left.branch(store)?, right.branch(store)?);
        branch::build(size, level, outer(left.links(), right.links()), &[left.children(), right.children()].concat())
    };
    let links = Links::of(&joined);
    store.write(kept, joined)?;
    store.free(left_node.max(right_node))?;
    if kept == right_node {
        header::relink(store, links.back, level, Side::Forward, kept)?;
    } else {
        header::relink(store, links.forward, level, Side::Back, kept)?;
        if let Some(mut parent) = right.open_parent(store)? {
            parent.children[parent.index].node = kept;
            parent.write(store)?;
        }
    }
    detach(store, left)
}

/// Takes a node out of its parent, and joins or frees its ancestors in turn.
fn detach<S: NodeWrite>(store: &mut S, path: &Path) -> Result<(), S::Error> {
    let mut parent = path.open_parent(store)?.ok_or(BadNode::new(ROOT, "lost its last child"))?;
    parent.children.remove(parent.index);
    let Some(last) = parent.children.last() else {
        let (Step { node, level, .. }, Links { back, forward }) = (parent.path.end(), parent.links);
        header::relink(store, back, level, Side::Forward, forward)?;
        header::relink(store, forward, level, Side::Back, back)?;
        store.free(node)?;
        return detach(store, &parent.path);
    };
    parent.write(store)?;
    parent.path.set_bound(store, last.bound)?;
    join_with_neighbour(store, &parent.path).map(drop)
}

fn collapse_root<S: NodeWrite>(store: &mut S) -> Result<(), S::Error> {
    loop {
        let path = Path::root(store)?;
        let Some(child_level) = path.end().level.checked_sub(1) else { return Ok(()) };
        let root = path.branch(store)?;
        if root.count() > 1 {
            return Ok(());
        }
        let child = root.child(0).node;
        let bytes = store.read(child)?.into_owned();
        header::expect_level(child, &bytes, child_level)?;
        store.write(ROOT, bytes)?;
        store.free(child)?;
    }
}

/// Returns to the in-inode form, if the leaf at `path` is the whole tree and fits there.
pub(super) fn move_into_inode<S: NodeWrite>(store: &mut S, path: &Path) -> Result<(), S::Error> {
    if path.end().node != ROOT {
        return Ok(());
    }
    let leaf = path.leaf(store)?;
    if leaf.count() > 0 && inline::HEADER + leaf.name_bytes() > store.inline_capacity() {
        return Ok(());
    }
    let records: Vec<_> = leaf.items()?.iter().map(|item| item.record).collect();
    if records.iter().any(|record| record.remote().is_some()) {
        return Ok(());
    }
    let bytes = inline::pack(&records);
    store.free(ROOT)?;
    if bytes.is_empty() { Ok(()) } else { store.set_inline(bytes) }
}
