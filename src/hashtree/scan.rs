//! Reading entries in order, along the leaves' sibling links.

use std::ops::{ControlFlow, RangeInclusive};

use super::header::NO_NODE;
use super::leaf::{Item, Leaf};
use super::path::{Path, Step};
use crate::node::{BadNode, NodeNumber, NodeRead};

/// Visits the entries with hashes in `hashes`, from `name` on among those with the first hash, each with the
/// number of its leaf. Returns what `visit` broke off with.
pub(super) fn scan<S: NodeRead, T>(
    store: &S,
    hashes: RangeInclusive<u32>,
    name: &[u8],
    mut visit: impl FnMut(NodeNumber, Item) -> Result<ControlFlow<T>, S::Error>,
) -> Result<Option<T>, S::Error> {
    let (first, last) = hashes.into_inner();
    let Step { mut node, bound, .. } = Path::to_hash(store, first)?.end();
    let mut previous = None;
    for _ in 0..store.node_count() {
        let leaf = Leaf::parse(node, store.read(node)?)?;
        let links = leaf.links();
        if previous.is_some_and(|previous| previous != links.back) {
            return Err(BadNode::new(node, "does not link back to its neighbour").into());
        }
        for index in leaf.search(first, name)?.0..leaf.count() {
            let item = leaf.item(index)?;
            if item.hash > last {
                return Ok(None);
            }
            if let ControlFlow::Break(result) = visit(node, item)? {
                return Ok(Some(result));
            }
        }
        if bound > last || links.forward == NO_NODE {
            return Ok(None);
        }
        previous = Some(node);
        node = links.forward;
    }
    Err(BadNode::new(node, "is on a loop of sibling links").into())
}
