//! The contender of the upgrade tests, as a program of its own.

#[allow(dead_code)]
#[path = "../tests/upgrade/contender/mod.rs"]
mod contender;

fn main() -> deltalock::Result<()> {
    contender::run(&Vec::from_iter(std::env::args().skip(1)))
}
