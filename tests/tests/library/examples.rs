//! The examples, the README's among them, compile and run.

use crate::support::*;

macro_rules! examples {
    ($($name:ident)*) => {$(
        mod $name {
            include!(concat!("../../../client/examples/", stringify!($name), ".rs"));

            #[test]
            fn runs_twice() {
                super::isolated(|_| main().and_then(|()| main()).unwrap());
            }
        }
    )*};
}

examples!(tour algorithms consensus election rwlock semaphore start_and_stop test_and_set timed_register);

#[test]
fn the_readme_shows_the_tour() {
    let tour = include_str!("../../../client/examples/tour.rs");
    assert!(include_str!("../../../README.md").contains(&format!("```rust\n{tour}```")));
}
