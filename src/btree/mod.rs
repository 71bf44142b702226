//! The btree layer.

#[cfg(test)]
pub(crate) mod strict_store;
