//! An object's name.

use deltalock::Error;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

/// The name as the segment has it and `status` shows it.
pub fn stored_name(name: &OsStr) -> Result<String, Error> {
    Ok(deltalock::internal::stored_name(name.as_bytes())?.into_owned())
}
