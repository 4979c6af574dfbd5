//! The C library. The rules for its callers are in `cbindgen.toml`, which opens the header.
//!
//! A handle is a `Box`, and a pointer that C may leave null is an `Option` of a reference, so most
//! functions need no `unsafe` beyond their exported name.
//!
//! Most modules export the functions of one kind of object, and their doc comments become the header.
//! `boundary` and `status` turn arguments and results into C's terms. `exclusive`, `holds` and `thread`
//! keep a Rust guard between the C calls that acquire and release.

mod barrier;
mod boundary;
mod canceller;
mod condvar;
mod draft;
mod election;
mod event;
mod exclusive;
mod grant;
mod holders;
mod holds;
mod lock;
mod message;
mod mutex;
mod pending;
mod permits;
mod queue;
mod segment;
mod semaphore;
mod status;
mod thread;
mod value;

#[cfg(test)]
mod tests {
    /// With `DELTALOCK_WRITE_HEADER` set, this brings the header up to date.
    #[test]
    fn the_header_is_current() {
        let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
        let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
        let builder = cbindgen::Builder::new().with_config(config);
        let mut header = Vec::new();
        builder.with_src(root.join("src/lib.rs")).generate().unwrap().write(&mut header);
        let path = root.join("include/deltalock.h");
        if std::env::var_os("DELTALOCK_WRITE_HEADER").is_some() {
            std::fs::write(&path, &header).unwrap();
        }
        assert!(
            std::fs::read(path).unwrap() == header,
            "deltalock.h is stale; run `DELTALOCK_WRITE_HEADER=1 cargo test -p deltalock-c`"
        );
    }
}
