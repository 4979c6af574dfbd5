//! Children that cannot open the segment's file still give their process records back.

use crate::host::privileged;
use crate::objects::{LOCK, NAME};
use crate::own_files::{OwnFiles, drop_root};
use crate::support::*;
use nix::sys::resource::{Resource, setrlimit};

/// Five times as many children as the segment has room for come and go, one at a time.
fn many_children(path: &str, prepare: impl Fn()) {
    let segment = small(path, 8, 4);
    let object = LOCK.open_in(&segment, NAME).unwrap();
    drop(object.take_soon());
    for _ in 0..40 {
        crowd(1, |_| {
            prepare();
            drop(object.take_soon());
        });
    }
    crowd(4, |_| drop(LOCK.open(path).take_soon()));
}

#[test]
fn children_that_close_their_descriptors_leave_no_record() {
    isolated(|path| many_children(path, || OwnFiles::new().close_all()));
}

#[test]
fn children_that_drop_root_leave_no_record() {
    let scenes = |path: &str| {
        many_children(&format!("{path}-open"), drop_root);
        many_children(&format!("{path}-closed"), || {
            OwnFiles::new().close_all();
            drop_root();
        });
    };
    isolated(|path| _ = privileged().then(|| scenes(path)));
}

#[test]
fn children_with_no_descriptor_to_spare_leave_no_record() {
    isolated(|path| many_children(path, || setrlimit(Resource::RLIMIT_NOFILE, 0, 0).unwrap()));
}
