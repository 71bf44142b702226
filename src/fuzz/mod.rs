//! Entry points for fuzzers: any bytes may go in, and nothing may panic, hang or grow without bound.
//! `tests/fuzz/run` drives them with libFuzzer.

mod disk;
mod stream;
mod wire;

pub use disk::disk;
pub use stream::stream;
pub use wire::{control, nbd};

pub use crate::vhost::fuzz::vhost;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    #[test]
    fn a_directory_with_a_wrong_anchor_and_a_huge_count_of_used_space_do_no_harm() {
        super::disk(&[0x10; 4]);
        super::disk(&[0, 0x7e, 0, 0x30]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, max_shrink_iters: 0, failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_input_panics(bytes in prop::collection::vec(any::<u8>(), 0..40)) {
            super::nbd(&bytes);
            super::control(&bytes);
            super::disk(&bytes);
            super::stream(&bytes);
        }
    }
}
