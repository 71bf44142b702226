//! Large values, each in a chain of nodes of its own.

use super::MAX_VALUE;
use super::header::{self, NO_NODE, put_u16, put_u32, u16_at, u32_at};
use super::record::{Remote, Value};
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

const MAGIC: usize = 0xfeed;
const NEXT: usize = 4;
const HEADER: usize = 8;

/// Calls `visit` with each node of a value, and the part of the value in it.
fn walk<S: NodeRead>(store: &S, remote: Remote, mut visit: impl FnMut(NodeNumber, &[u8])) -> Result<(), S::Error> {
    let (mut number, mut left) = (remote.first, remote.length);
    if !(1..=MAX_VALUE).contains(&left) {
        return Err(BadNode::new(number, "starts a value of an impossible length").into());
    }
    while left > 0 {
        let node = store.read(number)?;
        if node.len() <= HEADER || u16_at(&node, 0) != MAGIC {
            return Err(BadNode::new(number, "is not part of a value").into());
        }
        let part = &node[HEADER..node.len().min(HEADER + left)];
        left -= part.len();
        let next = u32_at(&node, NEXT).into();
        if (left == 0) != (next == NO_NODE) {
            return Err(BadNode::new(number, "is part of a value that does not end at its length").into());
        }
        visit(number, part);
        number = next;
    }
    Ok(())
}

/// The bytes of a value, wherever they are.
pub(super) fn load<S: NodeRead>(store: &S, value: Value) -> Result<Vec<u8>, S::Error> {
    match value {
        Value::Local(bytes) => Ok(bytes.to_vec()),
        Value::Remote(remote) => {
            let mut bytes = Vec::with_capacity(remote.length.min(MAX_VALUE));
            walk(store, remote, |_, part| bytes.extend_from_slice(part))?;
            Ok(bytes)
        }
    }
}

/// The nodes of a value, if it has any.
pub(super) fn nodes<S: NodeRead>(store: &S, remote: Option<Remote>) -> Result<Vec<NodeNumber>, S::Error> {
    let mut nodes = Vec::new();
    if let Some(remote) = remote {
        walk(store, remote, |number, _| nodes.push(number))?;
    }
    Ok(nodes)
}

pub(super) fn free<S: NodeWrite>(store: &mut S, remote: Option<Remote>) -> Result<(), S::Error> {
    nodes(store, remote)?.into_iter().try_for_each(|number| store.free(number))
}

/// Stores a value that is not empty, reusing the nodes of the one that it replaces.
pub(super) fn save<S: NodeWrite>(store: &mut S, old: Option<Remote>, value: &[u8]) -> Result<Remote, S::Error> {
    let size = store.node_size();
    let parts = value.chunks(size - HEADER);
    let mut chain = nodes(store, old)?;
    let reused = chain.len().min(parts.len());
    for spare in chain.split_off(reused) {
        store.free(spare)?;
    }
    while chain.len() < parts.len() {
        chain.push(header::allocate(store)?);
    }
    chain.push(NO_NODE);
    for (index, part) in parts.enumerate() {
        let mut node = vec![0; size];
        put_u16(&mut node, 0, MAGIC);
        put_u32(&mut node, NEXT, chain[index + 1] as u32);
        node[HEADER..][..part.len()].copy_from_slice(part);
        if index < reused {
            header::write_if_changed(store, chain[index], node)?;
        } else {
            store.write(chain[index], node)?;
        }
    }
    Ok(Remote { first: chain[0], length: value.len() })
}
