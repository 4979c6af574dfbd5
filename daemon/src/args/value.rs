//! A leader's value or a proposal.

use crate::failure::Failure;
use deltalock::MAX_VALUE;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// The value's bytes. The library would refuse too many only after the object had taken its name.
pub fn check_value(value: &OsStr) -> Result<&[u8], Failure> {
    match value.len() {
        ..=MAX_VALUE => Ok(value.as_bytes()),
        length => Err(Failure::usage(format_args!(
            "a value of {length} bytes is too long; give at most {MAX_VALUE}"
        ))),
    }
}
