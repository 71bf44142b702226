//! The iam layer.
