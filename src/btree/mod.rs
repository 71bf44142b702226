//! The btree layer.
