//! Making room: rebalancing with a neighbour, then splitting.

use super::branch::{self, Child};
use super::header::{self, Links, ROOT, Side};
use super::leaf::{self, Item, Leaf};
use super::path::{Path, Step};
use crate::node::{BadNode, NodeWrite};

/// The images of two neighbours, and the bound between them.
struct Halves {
    left: Vec<u8>,
    right: Vec<u8>,
    bound: u32,
}

/// Stores `items`, which are too many for the leaf at `path`.
pub(super) fn overflow<S: NodeWrite>(store: &mut S, path: &Path, links: Links, items: &[Item]) -> Result<(), S::Error> {
    if rebalance(store, path, links, items, Side::Back)? || rebalance(store, path, links, items, Side::Forward)? {
        return Ok(());
    }
    let halves = balance(store.node_size(), items);
    split(store, path, links, halves.ok_or(BadNode::new(path.end().node, "has entries too large to split"))?)
}

/// Divides entries between two leaves as evenly as their sizes allow, if they fit.
fn balance(size: usize, items: &[Item]) -> Option<Halves> {
    let total: usize = items.iter().map(Item::cost).sum();
    let fuller_half = items.iter().scan(0, |left, item| {
        *left += item.cost();
        Some((*left).max(total - *left))
    });
    let (cut, _) = (1..items.len()).zip(fuller_half).min_by_key(|&(_, fuller)| fuller)?;
    let build = |items| Leaf::build(ROOT, size, Links::default(), items).ok().map(Leaf::into_bytes);
    Some(Halves { left: build(&items[..cut])?, right: build(&items[cut..])?, bound: items[cut - 1].hash })
}

fn rebalance<S: NodeWrite>(
    store: &mut S,
    path: &Path,
    links: Links,
    items: &[Item],
    side: Side,
) -> Result<bool, S::Error> {
    let Some(other_path) = path.neighbour(store, side)? else { return Ok(false) };
    let other = other_path.leaf(store)?;
    // With less to gain, the next few inserts would only rebalance again.
    if other.used() > leaf::capacity(store.node_size()) * 3 / 4 {
        return Ok(false);
    }
    let other_items = other.items()?;
    let mut pair = [(path, links, items), (&other_path, other.links(), &other_items)];
    if side == Side::Back {
        pair.reverse();
    }
    let [(left, left_links, left_items), (right, right_links, right_items)] = pair;
    let Some(mut halves) = balance(store.node_size(), &[left_items, right_items].concat()) else { return Ok(false) };
    left_links.put(&mut halves.left);
    right_links.put(&mut halves.right);
    header::write_if_changed(store, left.end().node, halves.left)?;
    header::write_if_changed(store, right.end().node, halves.right)?;
    left.set_bound(store, halves.bound)?;
    Ok(true)
}

/// Replaces the node at `path` by two, and splits its ancestors as far as they overflow.
fn split<S: NodeWrite>(store: &mut S, path: &Path, links: Links, mut halves: Halves) -> Result<(), S::Error> {
    let Step { node, level, .. } = path.end();
    let size = store.node_size();
    let parent = path.open_parent(store)?;
    // The root stays at node 0, so both of its halves move out.
    let left = if parent.is_some() { node } else { header::allocate(store)? };
    let right = header::allocate(store)?;
    Links { forward: right, ..links }.put(&mut halves.left);
    Links { back: left, ..links }.put(&mut halves.right);
    store.write(left, halves.left)?;
    store.write(right, halves.right)?;
    header::relink(store, links.forward, level, Side::Back, right)?;

    let left = Child { bound: halves.bound, node: left };
    let Some(mut parent) = parent else {
        let level = level.checked_add(1).ok_or(BadNode::new(ROOT, "is the root of too tall a tree"))?;
        let children = [left, Child { bound: u32::MAX, node: right }];
        return store.write(ROOT, branch::build(size, level, Links::default(), &children));
    };
    parent.children[parent.index].node = right;
    parent.children.insert(parent.index, left);
    if parent.children.len() <= branch::capacity(size) {
        return parent.write(store);
    }
    let (low, high) = parent.children.split_at(parent.children.len() / 2);
    let build = |children| branch::build(size, level + 1, Links::default(), children);
    let halves = Halves { left: build(low), right: build(high), bound: low[low.len() - 1].bound };
    split(store, &parent.path, parent.links, halves)
}
