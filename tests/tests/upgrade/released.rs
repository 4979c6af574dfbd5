//! The programs that these tests build against the earlier releases.

use deltalock_tests::Release;
use std::path::PathBuf;

const CACHE: &str = env!("CARGO_TARGET_TMPDIR");

/// The source of a program that hands its arguments to the `run` of a module.
fn main_of(module: &str) -> String {
    format!(
        "#[allow(dead_code)]
        mod {module};

        fn main() -> deltalock::Result<()> {{
            {module}::run(&Vec::from_iter(std::env::args().skip(1)))
        }}"
    )
}

/// The contender of one release. `None`, and the test is skipped, if the history lacks that.
pub fn contender(release: Release) -> Option<PathBuf> {
    let files = [
        ("main.rs", &*main_of("contender")),
        ("contender/mod.rs", include_str!("contender/mod.rs")),
        ("contender/board.rs", include_str!("contender/board.rs")),
        ("contender/objects.rs", include_str!("contender/objects.rs")),
    ];
    release.build(CACHE, "contender", &files)
}

/// The contenders of all releases.
pub fn contenders() -> Option<Vec<PathBuf>> {
    // `tests/platforms/musl` brings one that has another libc.
    if let Some(program) = std::env::var_os("DELTALOCK_TEST_CONTENDER") {
        return Some(vec![program.into()]);
    }
    Release::ALL.into_iter().map(contender).collect()
}

/// The signaller of version 0.2.0, which was the first to have condition variables and values.
pub fn signaller() -> Option<PathBuf> {
    let main = main_of("signaller") + "#[allow(dead_code)] mod contender { pub mod board; }";
    let files = [
        ("main.rs", &*main),
        ("signaller.rs", include_str!("signaller.rs")),
        ("contender/board.rs", include_str!("contender/board.rs")),
    ];
    Release::V0_2_0.build(CACHE, "signaller", &files)
}
