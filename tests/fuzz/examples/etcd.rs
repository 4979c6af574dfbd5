//! etcd's replies. The first byte is the size of the pieces in which the rest arrives.

#![no_main]

#[allow(dead_code)]
#[path = "../../../etcd/src/gateway"]
mod gateway {
    pub mod reply;
    pub mod response;
}

use gateway::reply::{self, Fault};
use gateway::response::Response;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&piece, bytes)) = input.split_first() else { return };
    let whole = read(bytes, bytes.len());
    assert_eq!(whole, read(bytes, piece.into()), "the size of the pieces matters");
    let Some((status, messages)) = whole else { return check(200, bytes) };
    assert!(messages.concat().len() <= bytes.len());
    messages.iter().for_each(|message| check(status, message));
});

fn read(bytes: &[u8], piece: usize) -> Option<(u16, Vec<Vec<u8>>)> {
    let (mut response, mut messages) = (Response::default(), Vec::new());
    for piece in bytes.chunks(piece.max(1)) {
        response.feed(piece).ok()?;
        messages.extend(std::iter::from_fn(|| response.next_message()));
    }
    Some((response.status, messages))
}

fn check(status: u16, message: &[u8]) {
    match reply::parse(status, message) {
        Ok(reply) => {
            assert_eq!(status, 200);
            assert!(reply.token.bytes().all(|byte| byte.is_ascii_graphic()));
            let kept = reply.keys.iter().map(|key| 1 + key.name.len() + key.value.len());
            assert!(kept.sum::<usize>() <= message.len());
        }
        Err(Fault::NoSpace) => {}
        Err(Fault::Passing(reason) | Fault::Token(reason) | Fault::Refused(reason)) => {
            assert!(reason.len() < 500 && !reason.contains(char::is_control), "{reason:?}");
        }
    }
}
