//! What every exported function does with its arguments, with a panic and with cancellation.

#![allow(unsafe_code)]

use crate::status::{self, Code, Status};
use deltalock::Wait;
use deltalock::internal::{Uncancellable, stored_name};
use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

/// A timeout that never passes.
pub const DELTALOCK_FOREVER: u64 = 0xffff_ffff_ffff_ffff;

/// Describes the calling thread's last result other than 0, or is empty. The text belongs to the
/// library, and lasts until the thread's next call.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_last_error() -> *const c_char {
    status::message()
}

/// The library's version, such as "1.2.3".
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Runs the body of an exported function, and turns its result or its panic into a return code. The
/// body must reach no pthread cancellation point; [`run`] is for those that may.
#[inline(always)]
pub fn run_fast(body: impl FnOnce() -> Status) -> c_int {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => 0,
        Ok(Err(Code(code))) => code.get(),
        Err(_) => {
            Code::new(libc::ENOTRECOVERABLE, "a bug in deltalock; see standard error").0.get()
        }
    }
}

/// As [`run_fast`], but `pthread_cancel` is put off meanwhile, since it must not unwind through Rust.
pub fn run(body: impl FnOnce() -> Status) -> c_int {
    let _uncancellable = Uncancellable::begin();
    run_fast(body)
}

/// As [`run_fast`], for a function that a signal handler may call. It keeps `errno`, which the
/// interrupted code may be about to read.
pub fn run_in_handler(body: impl FnOnce() -> Status) -> c_int {
    // SAFETY: libc gives the address of the calling thread's own `errno`.
    let before = unsafe { libc::__errno_location().read() };
    let code = run_fast(body);
    // SAFETY: as above.
    unsafe { libc::__errno_location().write(before) };
    code
}

/// Gives EINVAL if the argument called `name` is a null pointer.
#[inline]
pub fn required<T>(pointer: Option<T>, name: &'static str) -> Status<T> {
    #[cold]
    fn null(name: &str) -> Code {
        Code::new(libc::EINVAL, format_args!("`{name}` is a null pointer"))
    }
    pointer.ok_or_else(|| null(name))
}

/// Stores a result that the caller need not ask for.
#[inline]
pub fn report<T>(out: Option<&mut MaybeUninit<T>>, value: T) {
    if let Some(out) = out {
        out.write(value);
    }
}

/// The place for a new handle, set to null.
pub fn cleared<T>(out: Option<&mut MaybeUninit<Option<Box<T>>>>) -> Status<&mut Option<Box<T>>> {
    Ok(required(out, "out")?.write(None))
}

/// Frees a handle, unless `check` objects.
///
/// # Safety
/// `handle` is null or a `Box` that C owns, with no other call on it under way.
pub unsafe fn close<T>(handle: *mut T, check: impl FnOnce(&T) -> Status) -> c_int {
    run(|| {
        // SAFETY: it is null or live.
        check(required(unsafe { handle.as_ref() }, "handle")?)?;
        // SAFETY: it is a `Box`, and neither a call nor a guard borrows it.
        drop(unsafe { Box::from_raw(handle) });
        Ok(())
    })
}

/// # Safety
/// `text` is null or a C string that lasts for `'a`.
pub unsafe fn text<'a>(text: *const c_char, name: &'static str) -> Status<&'a str> {
    // SAFETY: it is not null, so it is such a string.
    let text = required((!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }), name)?;
    text.to_str().map_err(|_| Code::new(libc::EINVAL, format_args!("`{name}` is not UTF-8")))
}

/// An object's name, which need not be UTF-8 if it is a path.
///
/// # Safety
/// As for [`text`].
pub unsafe fn object_name<'a>(name: *const c_char) -> Status<Cow<'a, str>> {
    // SAFETY: it is not null, so it is such a string.
    let name = required((!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }), "name")?;
    Ok(stored_name(name.to_bytes())?)
}

/// The bytes that the argument called `name` points to.
///
/// # Safety
/// `start` is null or points to `length` bytes that last for `'a`.
pub unsafe fn bytes<'a>(
    start: *const c_void,
    length: usize,
    name: &'static str,
) -> Status<&'a [u8]> {
    if length == 0 {
        return Ok(&[]);
    }
    required((!start.is_null()).then_some(()), name)?;
    // A failed `read` whose -1 is passed on as the length ends up here.
    if isize::try_from(length).is_err() {
        return Err(Code::new(libc::EMSGSIZE, format_args!("`{name}` cannot have {length} bytes")));
    }
    // SAFETY: it is not null, so it points to those bytes.
    Ok(unsafe { std::slice::from_raw_parts(start.cast(), length) })
}

/// How long a function waits.
#[derive(Clone, Copy)]
pub enum Limit {
    Try,
    Nanos(u64),
}

impl Limit {
    pub const FOREVER: Self = Self::Nanos(DELTALOCK_FOREVER);

    #[inline(always)]
    pub fn wait(self) -> Wait<'static> {
        match self {
            Self::Try => Wait::NEVER,
            Self::Nanos(DELTALOCK_FOREVER) => Wait::FOREVER,
            Self::Nanos(nanos) => Wait::timeout(Duration::from_nanos(nanos)),
        }
    }

    #[cold]
    pub fn ran_out(self) -> Code {
        match self {
            Self::Try => Code::new(libc::EBUSY, "somebody else holds it"),
            Self::Nanos(_) => Code::new(libc::ETIMEDOUT, "the timeout passed"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_code() {
        assert_eq!(run(|| panic!("on purpose")), libc::ENOTRECOVERABLE);
        // SAFETY: it is this thread's message, which ends in a zero byte.
        let message = unsafe { CStr::from_ptr(deltalock_last_error()) };
        assert!(message.to_str().unwrap().contains("a bug in deltalock"));
    }
}
