//! Values.
//!
//! A caller's callback may throw a C++ exception, or its thread may be cancelled, and `catch_unwind`
//! must meet neither. So callbacks are called outside `run`, from functions that may unwind. The
//! unwinding then frees the copy and releases the writers' lock on its way.

#![allow(unsafe_code)]

use crate::boundary::{
    DELTALOCK_FOREVER, Limit, cleared, close, object_name, report, required, run, run_fast,
};
use crate::canceller::{self, Canceller};
use crate::segment::Segment;
use crate::status::{Code, Status};
use deltalock::internal::{publish, version, writers_lock};
use deltalock::{ByteValue, Lock};
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::slice;
use std::time::Instant;

/// Bytes of a fixed size that are always whole: an update happens entirely or not at all.
pub struct Value {
    pub(crate) bytes: ByteValue,
    writers: Lock,
}

impl Value {
    fn check(&self, buffer: *const c_void, size: usize) -> Status {
        required((!buffer.is_null()).then_some(()), "buffer")?;
        match self.bytes.size() {
            own if own == size => Ok(()),
            own => {
                Err(Code::new(libc::EINVAL, format_args!("the value has {own} bytes, not {size}")))
            }
        }
    }
}

/// A buffer that is aligned to 64 bytes, so that a callback can treat it as a struct of any type.
struct Aligned {
    room: Vec<u8>,
    size: usize,
}

impl Aligned {
    const TO: usize = 64;

    fn new(size: usize) -> Self {
        Self { room: vec![0; size + Self::TO], size }
    }

    fn bytes(&mut self) -> &mut [u8] {
        let start = self.room.as_ptr().addr().wrapping_neg() % Self::TO;
        &mut self.room[start..][..self.size]
    }
}

/// Opens a value of `size` bytes, which start as zeros.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_value_open(
    segment: Option<&Segment>,
    name: *const c_char,
    size: usize,
    out: Option<&mut MaybeUninit<Option<Box<Value>>>>,
) -> c_int {
    run(|| {
        let (out, segment) = (cleared(out)?, required(segment, "segment")?);
        // SAFETY: the caller gives a C string or null.
        let bytes = segment.0.byte_value(&unsafe { object_name(name) }?, size)?;
        *out = Some(Box::new(Value { writers: writers_lock(&bytes), bytes }));
        Ok(())
    })
}

/// Frees the handle, which no call may still be using. The value stays in the segment.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_value_close(handle: *mut Value) -> c_int {
    // SAFETY: the caller gives up a handle or null.
    unsafe { close(handle, |_| Ok(())) }
}

/// Copies it to `buffer`, whose `size` must be the value's, and stores the copy's version in
/// `version` unless that is null. It never waits for a writer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_value_get(
    value: Option<&Value>,
    buffer: *mut c_void,
    size: usize,
    version: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run(|| {
        let value = required(value, "value")?;
        value.check(buffer, size)?;
        // SAFETY: it is not null, so it has that much room, which is only written.
        let buffer = unsafe { slice::from_raw_parts_mut(buffer.cast(), size) };
        report(version, value.bytes.read(buffer)?);
        Ok(())
    })
}

/// Stores its version, which starts at 0 and rises by one with each change.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_value_version(
    value: Option<&Value>,
    out: Option<&mut MaybeUninit<u64>>,
) -> c_int {
    run(|| {
        required(out, "out")?.write(version(&required(value, "value")?.bytes)?);
        Ok(())
    })
}

/// Replaces it with `buffer`, whose `size` must be the value's. It waits for other writers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn deltalock_value_set(
    value: Option<&Value>,
    buffer: *const c_void,
    size: usize,
) -> c_int {
    run(|| {
        let value = required(value, "value")?;
        value.check(buffer, size)?;
        // SAFETY: it is not null, so it has that many bytes.
        Ok(value.bytes.set(unsafe { slice::from_raw_parts(buffer.cast(), size) })?)
    })
}

/// Calls `change` once, while other writers wait, with `context` and a copy that is aligned to 64
/// bytes and lasts for that call. If it returns 0 the copy replaces the value. Otherwise nothing
/// changes, and that number is the result. If it throws, or its thread is cancelled, nothing changes
/// and nothing stays held. It must not leave by longjmp. Writing the value in it gives EDEADLK.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn deltalock_value_update(
    value: Option<&Value>,
    change: Option<
        unsafe extern "C-unwind" fn(copy: *mut c_void, size: usize, context: *mut c_void) -> c_int,
    >,
    context: *mut c_void,
) -> c_int {
    // SAFETY: the caller's promises are the same.
    unsafe { deltalock_value_update_cancellable(value, change, context, DELTALOCK_FOREVER, None) }
}

/// As deltalock_value_update, but the wait for other writers gives ETIMEDOUT after `timeout_ns`,
/// and ECANCELED once `canceller`, unless it is null, has been cancelled.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn deltalock_value_update_cancellable(
    value: Option<&Value>,
    change: Option<
        unsafe extern "C-unwind" fn(copy: *mut c_void, size: usize, context: *mut c_void) -> c_int,
    >,
    context: *mut c_void,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
) -> c_int {
    let mut begun = None;
    let code = run(|| {
        let (value, change) = (required(value, "value")?, required(change, "change")?);
        let (mut copy, limit) = (Aligned::new(value.bytes.size()), Limit::Nanos(timeout_ns));
        let guard = canceller::attempt(limit, canceller, |wait| value.writers.acquire_with(wait))?;
        value.bytes.read(copy.bytes())?;
        begun = Some((value, change, copy, guard));
        Ok(())
    });
    let Some((value, change, mut copy, guard)) = begun else { return code };
    // SAFETY: the caller vouches for the function, and the copy has that size.
    let verdict = unsafe { change(copy.bytes().as_mut_ptr().cast(), value.bytes.size(), context) };
    run(move || match verdict {
        0 => Ok(publish(&value.bytes, guard, copy.bytes())?),
        _ => Err(Code::new(verdict, "the callback declined the update")),
    })
}

/// Waits until its version is another than `seen`. It gives ETIMEDOUT after `timeout_ns`, and
/// ECANCELED once `canceller`, unless it is null, has been cancelled.
#[unsafe(no_mangle)]
pub extern "C" fn deltalock_value_wait_changed(
    value: Option<&Value>,
    seen: u64,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
) -> c_int {
    run(|| {
        let bytes = &required(value, "value")?.bytes;
        canceller::attempt(Limit::Nanos(timeout_ns), canceller, |wait| {
            Ok(bytes.wait_changed(seen, wait)?.then_some(()))
        })
    })
}

/// Copies it to `buffer` now and after each change, until `condition` returns other than 0 for the
/// copy. It may miss a state that lasted only a moment. Nothing is held while `condition` runs. The
/// other arguments are those of deltalock_value_get and deltalock_value_wait_changed.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn deltalock_value_wait_until(
    value: Option<&Value>,
    buffer: *mut c_void,
    size: usize,
    condition: Option<
        unsafe extern "C-unwind" fn(
            copy: *const c_void,
            size: usize,
            context: *mut c_void,
        ) -> c_int,
    >,
    context: *mut c_void,
    timeout_ns: u64,
    canceller: Option<&Canceller>,
) -> c_int {
    let Some(condition) = condition else { return run_fast(|| required(None, "condition")) };
    let start = Instant::now();
    loop {
        let mut seen = MaybeUninit::new(0);
        // SAFETY: the caller vouches for the buffer and for the function.
        match unsafe { deltalock_value_get(value, buffer, size, Some(&mut seen)) } {
            // SAFETY: likewise.
            0 if unsafe { condition(buffer, size, context) } != 0 => return 0,
            0 => {}
            code => return code,
        }
        let left = match timeout_ns {
            DELTALOCK_FOREVER => timeout_ns,
            _ => timeout_ns.saturating_sub(start.elapsed().as_nanos() as u64),
        };
        if left == 0 {
            return Limit::Nanos(0).ran_out().0.get();
        }
        // SAFETY: it has had a number from the start.
        match deltalock_value_wait_changed(value, unsafe { seen.assume_init() }, left, canceller) {
            0 => {}
            code => return code,
        }
    }
}
