//! Naming and sizing a segment, and opening objects while the table is locked.

use crate::support::*;
use deltalock::internal::with_deadline;
use deltalock_layout::{Capacity, Geometry, Header, Id, Object};
use std::error::Error as _;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

#[test]
fn a_creator_that_is_stopped_in_a_rebuild_holds_up_only_new_names() {
    isolated(|path| {
        let stuck = Peer::fork(|link| {
            let segment = growing(path, 8, MIB);
            fill(&segment, "value", 8, 3);
            link.pause(0);
        });
        stuck.receive();
        // The peer has the table locked, and has emptied the hash chains.
        let file = std::fs::File::options().write(true).open(path).unwrap();
        let y = offset_of!(Header, table_lock) + offset_of!(Object, registers.y);
        file.write_all_at(&Id::new(0, 1).0.to_ne_bytes(), y as u64).unwrap();
        let geometry = Geometry::new(Capacity { threads: 8, objects: 8, data_bytes: 4096 });
        file.write_all_at(&[0; 64], geometry.unwrap().buckets as u64).unwrap();

        let segment = with_deadline(Segment::options(), Instant::now()).open(path).unwrap();
        check(&segment, "value", 8, 3);
        assert_says(segment.lock("new"), &[&format!("locked by process {},", stuck.id())]);
    });
}

#[test]
fn a_segment_is_named_by_a_path_or_by_anything_that_coerces_to_a_string() {
    isolated(|path| {
        let (shared, lazy) = (Arc::<str>::from(path), LazyLock::new(|| path.to_owned()));
        let all = [
            Segment::open(&shared),
            Segment::open(&lazy),
            Segment::open(Path::new(path)),
            Segment::options().open(PathBuf::from(path)),
        ];
        all.into_iter().for_each(|segment| assert_eq!(segment.unwrap().path(), Path::new(path)));
        let not_utf8 = Path::new(path).with_file_name(std::ffi::OsStr::from_bytes(b"caf\xe9"));
        assert_eq!(Segment::open(&not_utf8).unwrap().path(), not_utf8);
    });
}

#[test]
fn a_chain_of_errors_has_the_systems_words_once() {
    isolated(|path| {
        let error = Segment::open(format!("{path}/missing/segment")).unwrap_err();
        assert!(error.to_string().contains("No such file") && error.source().is_none(), "{error}");
    });
}
