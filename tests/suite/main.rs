//! Tests of the real binary. Those that need outside tools or root are ignored: `tests/run` runs them.

mod support;
