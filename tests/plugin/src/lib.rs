//! A plugin that uses the default segment when it is called, and also as it is loaded and unloaded
//! if `ON_LOAD` or `ON_UNLOAD` names an action. It prints each action that it has finished.

#![allow(unsafe_code)]

use deltalock::{Result, Segment, Wait};
use std::ffi::{CStr, c_char};
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

type Kept = Box<dyn Send>;

static KEPT: Mutex<Vec<Kept>> = Mutex::new(Vec::new());

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = on_load;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = on_unload;

extern "C" fn on_load() {
    std::env::var("ON_LOAD").iter().for_each(|action| perform(action));
}

extern "C" fn on_unload() {
    std::env::var("ON_UNLOAD").iter().for_each(|action| perform(action));
}

/// Performs an action.
///
/// # Safety
/// `action` is a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn act(action: *const c_char) {
    // SAFETY: the caller promises it.
    perform(&unsafe { CStr::from_ptr(action) }.to_string_lossy());
}

/// `THING` gets a thing and drops it, `keep-THING` keeps it, and `drop` drops all that was kept.
fn perform(action: &str) {
    match action.strip_prefix("keep-") {
        Some(thing) => KEPT.lock().unwrap().push(get(thing).unwrap()),
        None if action == "drop" => KEPT.lock().unwrap().clear(),
        None => drop(get(action).unwrap()),
    }
    println!("{action}");
}

fn get(thing: &str) -> Result<Kept> {
    let segment = Segment::open_default()?;
    let lock = segment.lock("lock")?;
    Ok(match thing {
        "lock" => {
            drop(lock.acquire()?);
            Box::new(lock)
        }
        "mutex" => {
            let mutex = segment.mutex::<u64>("mutex")?;
            *mutex.acquire()? += 1;
            Box::new(mutex)
        }
        "residency" => {
            for _ in 0..2 * deltalock::internal::RESIDENT_STREAK {
                drop(lock.acquire()?);
            }
            Box::new(lock)
        }
        "leadership" => Box::new(segment.election("election")?.campaign(b"plugin")?),
        "owned-guard" => Box::new(lock.acquire_owned(Wait::FOREVER)?),
        "pending-future" => {
            let mut future = Box::pin(segment.lock("taken")?.acquire_async());
            assert!(poll(future.as_mut()).is_pending(), "the test holds that lock");
            Box::new(future)
        }
        "finished-future" => {
            let (guard, mut future) = (lock.acquire()?, Box::pin(lock.acquire_async()));
            assert!(poll(future.as_mut()).is_pending());
            drop(guard);
            loop {
                match poll(future.as_mut()) {
                    Poll::Ready(guard) => break Box::new(guard?),
                    Poll::Pending => std::thread::sleep(std::time::Duration::from_millis(1)),
                }
            }
        }
        _ => panic!("there is no such thing as {thing:?}"),
    })
}

fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}
