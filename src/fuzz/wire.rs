//! What clients send.

use crate::nbd::protocol::{Context, Export, Handshake, Question, RequestReader, Step, TlsOffer, reply};

const SIZE: u64 = 1 << 30;

/// Frames on the control socket.
pub fn control(input: &[u8]) {
    assert!(crate::commands::count_control_frames(input) <= input.len() / 5);
}

/// An NBD handshake, and then requests. The first byte chooses how the rest is cut up.
pub fn nbd(input: &[u8]) {
    let Some((&choice, mut input)) = input.split_first() else { return };
    let offer = [TlsOffer::None, TlsOffer::Optional, TlsOffer::Required][usize::from(choice) % 3];
    let Some(export) = shake_hands(Handshake::new(offer), &mut input, usize::from(choice) + 1) else { return };
    let mut reader = RequestReader::default();
    while let Ok(Some(request)) = reader.read(&mut input) {
        match request.validate(&export) {
            Ok(operation) => assert!(operation.offset + u64::from(operation.length) <= SIZE),
            Err(failure) => drop(reply::failure(request.cookie, &failure, export.structured)),
        }
    }
}

fn shake_hands(mut handshake: Handshake, input: &mut &[u8], piece: usize) -> Option<Export> {
    loop {
        let bytes = input.split_off(..handshake.wanted().min(piece))?;
        let refusal = match handshake.feed(bytes).ok()? {
            Step::Continue | Step::StartTls => None,
            Step::Abort => return None,
            Step::Refuse(refusal) => Some(refusal),
            Step::Ask(Question::List) => {
                handshake.list("v");
                handshake.end_list();
                None
            }
            Step::Ask(Question::Contexts { .. }) => {
                handshake.offer_contexts(vec![Context::Allocation, Context::DirtyBitmap("a".into())]).err()
            }
            Step::Ask(Question::Export { name, enter }) => {
                handshake.grant(&name, SIZE, true);
                if enter {
                    let (structured, contexts) = (handshake.is_structured(), handshake.contexts_for(&name));
                    return Some(Export { size: SIZE, writable: true, structured, contexts });
                }
                None
            }
        };
        if refusal.is_some_and(|refusal| !handshake.refuse(&refusal)) {
            return None;
        }
        assert!(handshake.take_output().len() < 1 << 20);
    }
}
