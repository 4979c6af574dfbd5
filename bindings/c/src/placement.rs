//! Where path α's machine code goes. This changes nothing but speed.
//!
//! Two calls into a shared library can take nearly half of a mutex's time before they do anything,
//! so path α has to fit in the cycles that calls and returns leave idle. On AMD's Zen 4 it does if
//! each function is two runs of code with a jump between them, each run within a cache line and both
//! within a page. The jump is free; running on into the next line, or the next page, costs a cycle.

#![allow(unsafe_code)]

/// Goes on at the start of a cache line, and makes the function start on a pair of lines.
#[inline(always)]
pub fn next_line() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it only jumps over its own padding.
    unsafe {
        std::arch::asm!(
            "jmp 2f",
            // This pads by a byte at most, but aligns the function's section.
            ".p2align 7, , 1",
            ".p2align 6",
            "2:",
            options(nostack, preserves_flags),
        );
    }
}
