//! Processes of versions 0.1.0 and 0.2.0 on a segment that grows and is resized.

use crate::support::*;
use deltalock_tests::Release;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}

fn share_a_segment_with(release: Release) {
    let files = [("main.rs", include_str!("visitor.rs"))];
    let Some(visitor) = release.build(env!("CARGO_TARGET_TMPDIR"), "visitor", &files) else {
        return;
    };
    isolated(|path| {
        let task = |task: &str| {
            let mut command = Command::new(&visitor);
            command.args([path, task]);
            command
        };
        run(&mut task("create"));
        let segment = Segment::open(path).unwrap();
        let appended = || segment.mutex::<[u8; 8 * MIB]>("appended").unwrap();
        segment.mutex::<[u8; 16 * MIB]>("unwanted").unwrap();
        appended().acquire().unwrap().fill(1);
        let (length_before, space_before) = (length(path), space(path));

        run(&mut task("meddle"));
        fill(&segment, "ours", 4096, 2);
        assert!(space(path) < space_before - 15 * MIB, "the removed data is still reserved");
        segment.mutex::<[u8; 12 * MIB]>("next").unwrap().acquire().unwrap().fill(3);
        assert_eq!(length(path), length_before);
        assert!(appended().acquire().unwrap()[..] == vec![1; 8 * MIB]);
        assert_eq!(*segment.mutex::<[u8; 4096]>("theirs").unwrap().acquire().unwrap(), [9; 4096]);
        drop(segment);

        for threads in [1300, 1400] {
            let sizes = Sizes { threads: Some(threads), ..Sizes::default() };
            let mut user =
                task("stay").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            BufReader::new(user.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
            let Some(Busy::Open(users)) = resize(path, sizes).unwrap() else { panic!("not busy") };
            assert_eq!(Vec::from_iter(users.iter().map(|user| user.pid)), [Some(user.id())]);
            assert!(user.wait().unwrap().success());
            assert!(resize(path, sizes).unwrap().is_none());
        }
    });
}

#[test]
fn version_0_1_0_neither_misreads_nor_harms_appended_data() {
    share_a_segment_with(Release::V0_1_0);
}

#[test]
fn version_0_2_0_neither_misreads_nor_harms_appended_data() {
    share_a_segment_with(Release::V0_2_0);
}
