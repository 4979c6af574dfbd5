//! Running code when the library is loaded, keeping the library loaded, and faulting its code in.

use std::ffi::{c_int, c_void};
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

/// Keeps `dlclose` from unmapping the shared object that contains this code, since helper threads and
/// thread-exit hooks would still run it. Call this only from a constructor. It takes the loader's lock,
/// and only a constructor, which holds that lock already, is sure not to wait for it.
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

/// Enters the code and constants of this library and of libc into the page tables.
pub fn populate_code() {
    unsafe extern "C" fn visit(object: *mut libc::dl_phdr_info, _: usize, _: *mut c_void) -> c_int {
        // SAFETY: the loader describes one object, with this many headers.
        let (base, headers) = unsafe {
            let object = &*object;
            (
                object.dlpi_addr,
                std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()),
            )
        };
        let parts = headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
        let parts = parts.map(|part| base + part.p_vaddr..base + part.p_vaddr + part.p_memsz);
        let wanted = [populate_code as *const () as u64, libc::syscall as *const () as u64];
        if parts.clone().any(|part| wanted.iter().any(|address| part.contains(address))) {
            // SAFETY: it takes no pointer.
            let page = unsafe { libc::getauxval(libc::AT_PAGESZ) };
            for part in parts {
                let start = part.start - part.start % page;
                // SAFETY: `MADV_POPULATE_READ` only fills in page tables, and changes no memory.
                unsafe {
                    libc::madvise(start as _, (part.end - start) as _, libc::MADV_POPULATE_READ)
                };
            }
        }
        0
    }
    // SAFETY: the function has the type that the loader calls, and ignores the last argument.
    unsafe { libc::dl_iterate_phdr(Some(visit), std::ptr::null_mut()) };
}
