use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::export::Command;

fn option(number: u32, data: &[u8]) -> Vec<u8> {
    [b"IHAVEOPT", &number.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data].concat()
}

/// Feeds `input` at most `stride` bytes at a time, says yes to every question, and returns all that was sent.
fn converse(tls: TlsOffer, mut input: &[u8], stride: usize) -> (Handshake, Vec<u8>) {
    let (mut handshake, mut output) = (Handshake::new(tls), Vec::new());
    while !input.is_empty() {
        output.extend(handshake.take_output());
        let bytes = input.split_off(..handshake.wanted().min(stride).min(input.len())).unwrap();
        assert!(!bytes.is_empty());
        match handshake.feed(bytes) {
            Ok(Step::Continue | Step::StartTls) => {}
            Ok(Step::Ask(Question::List)) => handshake.end_list(),
            Ok(Step::Ask(Question::Export { name, .. })) => handshake.grant(&name, 4096, true),
            Ok(Step::Ask(Question::Contexts { .. })) => handshake.offer_contexts(vec![Context::Allocation]).unwrap(),
            Ok(Step::Refuse(refusal)) if handshake.refuse(&refusal) => {}
            _ => break,
        }
    }
    output.extend(handshake.take_output());
    (handshake, output)
}

#[test]
fn starting_tls_forgets_what_was_agreed_in_the_clear() {
    let select = option(10, b"\0\0\0\x01a\0\0\0\x01\0\0\0\x0fbase:allocation");
    let plain = [vec![0, 0, 0, 3], option(8, b""), select].concat();
    let (before, _) = converse(TlsOffer::Optional, &plain, 99);
    assert_eq!((before.is_structured(), before.contexts_for("a")), (true, vec![Context::Allocation]));
    assert_eq!(before.contexts_for("b"), []);
    let (after, _) = converse(TlsOffer::Optional, &[plain, option(5, b"")].concat(), 99);
    assert_eq!((after.is_structured(), after.contexts_for("a")), (false, vec![]));
}

#[test]
fn a_long_reason_is_cut_between_characters() {
    let failure = Failure { code: ErrorCode::Io, reason: format!("a{}", "é".repeat(5000)) };
    let text = String::from_utf8(reply::failure(1, &failure, true).1).unwrap();
    assert!(text.len() < 1024 && text.ends_with("é."));
}

fn any_option() -> impl Strategy<Value = Vec<u8>> {
    // Mostly small numbers, so that lengths often add up.
    let byte = prop_oneof![6 => Just(0), 2 => 0..6_u8, 1 => any::<u8>()];
    prop_oneof![9 => (0..13_u32, vec(byte, 0..16)).prop_map(|(number, data)| option(number, &data)), 1 => vec(any::<u8>(), 0..40)]
}

proptest! {
    #[test]
    fn no_options_panic_and_how_they_arrive_does_not_matter(options in vec(any_option(), 0..12), tls in 0..3_usize, stride in 1..20_usize) {
        let (input, tls) = ([vec![0, 0, 0, 1], options.concat()].concat(), [TlsOffer::None, TlsOffer::Optional, TlsOffer::Required][tls]);
        prop_assert_eq!(converse(tls, &input, stride).1, converse(tls, &input, usize::MAX).1);
    }

    #[test]
    fn no_bytes_panic_the_request_reader(bytes: Vec<u8>, stride in 1..40_usize) {
        let mut reader = RequestReader::default();
        for mut part in [&[0x25, 0x60, 0x95, 0x13][..], &bytes].concat().chunks(stride) {
            while let Ok(Some(request)) = reader.read(&mut part) {
                prop_assert!(request.payload_length() <= 32 << 20);
            }
        }
    }

    #[test]
    fn a_valid_request_stays_inside_the_export(
        (flags, kind, writable) in (prop_oneof![0..2_u16, 0..64_u16], 0..10_u16, any::<bool>()),
        offset in prop_oneof![0..9000_u64, u64::MAX - 9000..],
        length in prop_oneof![0..9000_u32, any::<u32>()],
    ) {
        let export = Export { size: 8192, writable, structured: true, contexts: vec![Context::Allocation] };
        if let Ok(operation) = (Request { flags, kind, cookie: 0, offset, length }).validate(&export) {
            prop_assert!(u128::from(operation.offset) + u128::from(operation.length) <= 8192);
            let changes = matches!(operation.command, Command::Write | Command::Trim | Command::WriteZeroes { .. });
            prop_assert!(writable || !changes);
        }
    }
}
