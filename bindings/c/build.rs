fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The number changes only when the ABI breaks. `install` has it too.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libdeltalock.so.0");
    // Helper threads run the library's code, so `dlclose` must not unmap it.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
