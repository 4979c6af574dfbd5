//! Data that lies beyond the length in the preamble, and objects that go with their last user.

use crate::Word;

/// The part of the header that describes appended data.
#[repr(C)]
pub struct Growth {
    _reserved: [Word; 192],
}

/// How long an object lives and where its data lies.
#[repr(C)]
pub struct Placement {
    _reserved: [Word; 4],
}
