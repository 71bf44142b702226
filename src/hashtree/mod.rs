//! The hashtree layer.
