//! Being loaded, and staying so.

use std::ffi::c_void;
use std::mem::MaybeUninit;

/// Has the loader run a function before `main`, or within `dlopen`, ahead of the program's own
/// constructors. A static link keeps the item only if code that it keeps refers to it.
macro_rules! on_load {
    ($name:ident, $run:path) => {
        // SAFETY: the section holds pointers to C functions, which may ignore their arguments.
        #[allow(unsafe_code)]
        #[unsafe(link_section = ".init_array.00100")]
        #[used]
        static $name: extern "C" fn() = $run;
    };
}
pub(crate) use on_load;

/// Keeps `dlclose` from unmapping the shared object that this code is in, where helper threads and
/// thread-exit hooks would still run it. This takes the loader's lock, which only a constructor is
/// sure to get: it has it already.
pub fn stay_loaded() {
    fn object_at(address: *const c_void) -> Option<libc::Dl_info> {
        let mut info = MaybeUninit::uninit();
        // SAFETY: the address is only compared, and a call that succeeds fills in `info`.
        unsafe { (libc::dladdr(address, info.as_mut_ptr()) != 0).then(|| info.assume_init()) }
    }
    // SAFETY: it takes no pointer.
    let program = object_at(unsafe { libc::getauxval(libc::AT_PHDR) } as *const c_void);
    if let Some(own) = object_at(stay_loaded as *const c_void)
        && program.is_none_or(|program| program.dli_fbase != own.dli_fbase)
    {
        let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
        // SAFETY: the name is the loader's own string, and nothing is loaded. `dlerror` clears a
        // failure, which the program would take for its own.
        unsafe {
            if libc::dlopen(own.dli_fname, flags).is_null() {
                libc::dlerror();
            }
        }
    }
}
