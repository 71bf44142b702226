//! The ext4 layer.
