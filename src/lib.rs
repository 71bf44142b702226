//! Thin volumes with instant snapshots, kept consistent by soft updates.

pub mod btree;

pub mod ext4;

mod hashtree;

pub mod iam;

pub mod node;
