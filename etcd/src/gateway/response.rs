//! An HTTP response, taken apart into messages as its bytes arrive. It does no I/O.

use httparse::Status;
use std::io;

/// The most that is buffered, so that no server can use up this process's memory.
const LIMIT: usize = 16 << 20;
const HEAD_LIMIT: usize = 16 << 10;

#[derive(Default)]
pub struct Response {
    pub status: u16,
    expecting: Part,
    input: Vec<u8>,
    body: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Part {
    #[default]
    Head,
    /// This many more bytes, and then a chunk's end if `chunked`.
    Data {
        left: u64,
        chunked: bool,
    },
    ChunkSize,
    ChunkEnd,
    Trailers,
    Nothing,
}

impl Response {
    pub fn is_complete(&self) -> bool {
        self.expecting == Part::Nothing
    }

    pub fn feed(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut input = std::mem::take(&mut self.input);
        input.extend_from_slice(bytes);
        let mut rest = &input[..];
        while let Some((used, next)) = self.step(rest)? {
            (rest, self.expecting) = (&rest[used..], next);
        }
        if rest.len() > HEAD_LIMIT || self.body.len() > LIMIT {
            return Err(malformed("it is too long"));
        }
        self.input = rest.to_vec();
        Ok(())
    }

    /// The next line of a streamed body, or the last of a complete one.
    pub fn next_message(&mut self) -> Option<Vec<u8>> {
        let line = self.body.iter().position(|&byte| byte == b'\n').map(|end| end + 1);
        let rest = Some(self.body.len()).filter(|&rest| rest != 0 && self.is_complete());
        Some(self.body.drain(..line.or(rest)?).collect())
    }

    /// How many bytes make up the part that was expected, and what follows. `None` if more are needed.
    fn step(&mut self, input: &[u8]) -> io::Result<Option<(usize, Part)>> {
        Ok(match self.expecting {
            Part::Data { left: 0, chunked: true } => Some((0, Part::ChunkEnd)),
            Part::Data { left: 0, chunked: false } => Some((0, Part::Nothing)),
            _ if input.is_empty() => None,
            Part::Head => self.head(input)?,
            Part::Data { left, chunked } => {
                let used = left.min(input.len() as u64);
                self.body.extend_from_slice(&input[..used as usize]);
                Some((used as usize, Part::Data { left: left - used, chunked }))
            }
            Part::ChunkSize => match httparse::parse_chunk_size(input).map_err(malformed)? {
                Status::Partial => None,
                Status::Complete((used, 0)) => Some((used, Part::Trailers)),
                Status::Complete((used, left)) => Some((used, Part::Data { left, chunked: true })),
            },
            Part::ChunkEnd => match input {
                [b'\r'] => None,
                [b'\r', b'\n', ..] => Some((2, Part::ChunkSize)),
                _ => return Err(malformed("a chunk is too long")),
            },
            Part::Trailers => {
                let mut fields = [httparse::EMPTY_HEADER; 64];
                match httparse::parse_headers(input, &mut fields).map_err(malformed)? {
                    Status::Partial => None,
                    Status::Complete((used, _)) => Some((used, Part::Nothing)),
                }
            }
            Part::Nothing => return Err(malformed("it goes on after its end")),
        })
    }

    fn head(&mut self, input: &[u8]) -> io::Result<Option<(usize, Part)>> {
        let mut fields = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Response::new(&mut fields);
        let Status::Complete(used) = head.parse(input).map_err(malformed)? else { return Ok(None) };
        self.status = head.code.unwrap_or_default();
        let field = |name: &str| {
            let field = head.headers.iter().find(|field| field.name.eq_ignore_ascii_case(name))?;
            str::from_utf8(field.value).ok()
        };
        if field("transfer-encoding").is_some_and(|value| value.eq_ignore_ascii_case("chunked")) {
            return Ok(Some((used, Part::ChunkSize)));
        }
        match field("content-length").and_then(|length| length.parse().ok()) {
            Some(left) => Ok(Some((used, Part::Data { left, chunked: false }))),
            None => Err(malformed(format_args!("HTTP status {} with no length", self.status))),
        }
    }
}

fn malformed(reason: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the response is not etcd's: {reason}"))
}
