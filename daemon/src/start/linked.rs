//! Keeps libc the only shared library. Each further one adds about a tenth to the cost of `lock`.

// The unwinder, in place of libgcc_s.
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle,+whole-archive")]
unsafe extern "C" {}

// What the progress bar and the histogram take from libm.
// SAFETY: each has the signature and the meaning of the C function whose name it takes.

#[unsafe(no_mangle)]
extern "C" fn pow(base: f64, exponent: f64) -> f64 {
    libm::pow(base, exponent)
}

#[unsafe(no_mangle)]
extern "C" fn log2(x: f64) -> f64 {
    libm::log2(x)
}

#[unsafe(no_mangle)]
extern "C" fn log1p(x: f64) -> f64 {
    libm::log1p(x)
}
