//! A guest and a VMM that follow a fuzzer's bytes.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use super::chain::Chain;
use super::ledger::Shape;
use super::message::{self, Message, Receiver};
use super::request::{Limits, Work};
use super::ring::{Addresses, Ring};
use super::setup::Setup;

const REGION: usize = 4096;
const SIZE: u16 = 8;
const VOLUME: u64 = 1 << 20;

fn region_with(bytes: &[u8]) -> OwnedFd {
    let file = std::fs::File::from(Shape { queues: 1, queue_size: REGION as u16 }.new_region().expect("a memory file"));
    file.write_all_at(&bytes[..bytes.len().min(REGION)], 0).expect("room in it");
    file.into()
}

/// Takes the bytes as a VMM's messages, and then as a guest's memory: its available ring, and its descriptors from
/// byte 32 on. Returns how many requests would run.
pub fn vhost(input: &[u8]) -> usize {
    let ((mut near, far), mut receiver) = (UnixStream::pair().expect("a socket"), Receiver::default());
    let mut setup = Setup::new().expect("a ledger");
    near.write_all(&input[..input.len().min(64 << 10)]).expect("room in the socket");
    while let Ok(message) = receiver.receive(&far) {
        let _ =
            setup.obey(Message { descriptors: vec![region_with(input), region_with(&[])], ..message }, VOLUME, true);
        setup.retell();
    }

    let mut setup = Setup::new().expect("a ledger");
    for (start, bytes) in [(0, input), (REGION as u64, &[])] {
        let payload = [0, start, REGION as u64, start, 0].map(u64::to_ne_bytes).concat();
        let message = Message {
            request: message::ADD_MEM_REG,
            needs_reply: false,
            payload,
            descriptors: vec![region_with(bytes)],
        };
        setup.obey(message, VOLUME, true).expect("a valid region");
    }
    let addresses = Addresses { available: 0, descriptors: 32, used: REGION as u64 + 2048 };
    let (mut ring, mut count) = (Ring::new(&setup.memory, addresses, SIZE, true).expect("a valid ring"), 0);
    // A request may overwrite the ring, and so add more.
    for _ in 0..4 * SIZE {
        let Ok(Some(head)) = ring.pop() else { break };
        let Ok(chain) = Chain::read(&ring, &setup.memory, head) else { continue };
        setup.memory.set_byte(chain.status_address, 0).expect("a checked address");
        if let Work::Run { command, offset, length, mut memory } =
            Work::of(chain, &Limits { size: VOLUME, writable: true, serial: "1-2-3" })
        {
            assert!(offset + u64::from(length) <= VOLUME && (memory.is_empty() || memory.len() == length as usize));
            if command == crate::export::Command::Read {
                memory.zero()
            } else {
                drop(memory.to_buffer())
            }
            count += 1;
        }
        ring.push(head, 1);
        ring.publish();
    }
    count
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    /// The address, length, flags and next of each descriptor.
    fn guest(heads: &[u16], descriptors: &[(u64, u32, u16, u16)]) -> Vec<u8> {
        let mut bytes: Vec<u8> =
            [0, heads.len() as u16].iter().chain(heads).flat_map(|word| word.to_le_bytes()).collect();
        bytes.resize(32, 0);
        for (address, length, flags, next) in descriptors {
            bytes.extend(
                [&address.to_le_bytes()[..], &length.to_le_bytes(), &flags.to_le_bytes(), &next.to_le_bytes()].concat(),
            );
        }
        bytes
    }

    #[test]
    fn a_read_that_crosses_two_regions_runs_and_a_loop_does_not() {
        assert_eq!(super::vhost(&guest(&[0], &[(1024, 16, 1, 1), (4000, 513, 2, 0)])), 1);
        assert_eq!(super::vhost(&guest(&[0], &[(1024, 16, 1, 1), (4000, 513, 3, 1)])), 0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_chain_does_harm(
            heads in prop::collection::vec(0..10u16, 0..10),
            descriptors in prop::collection::vec((
                prop_oneof![0..8300u64, (2..12u64).prop_map(|index| 16 * index), Just(1024), (0..64u64).prop_map(|back| u64::MAX - back)],
                prop::sample::select(vec![0, 1, 8, 16, 16, 16, 32, 48, 512, 513, 528, 4096, u32::MAX]),
                0..8u16,
                0..10u16,
            ), 0..16),
        ) {
            super::vhost(&guest(&heads, &descriptors));
        }

        #[test]
        fn no_message_does_harm(messages in prop::collection::vec((0..42u32, prop::collection::vec(
            prop::sample::select(vec![0, 1, 2, 8, 256, 4096, 1 << 32 | 1, 8 << 32, 0x10_0001, 1 << 63, u64::MAX]), 0..9,
        )), 0..8)) {
            let encode = |(request, words): &(u32, Vec<u64>)| {
                let header = [*request, 1, 8 * words.len() as u32].into_iter().flat_map(u32::to_ne_bytes);
                header.chain(words.iter().flat_map(|word| word.to_ne_bytes())).collect::<Vec<u8>>()
            };
            super::vhost(&messages.iter().flat_map(encode).collect::<Vec<_>>());
        }
    }
}
