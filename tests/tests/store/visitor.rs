//! A program that `released.rs` builds against the earlier releases. It is no module of the test.

use deltalock::{Error, Segment};

fn main() {
    let arguments = Vec::from_iter(std::env::args());
    let (path, task) = (&arguments[1], arguments[2].as_str());
    let segment = Segment::open(path).unwrap();
    match task {
        "create" => *segment.mutex::<u64>("old").unwrap().acquire().unwrap() = 7,
        "meddle" => {
            assert_eq!(*segment.mutex::<u64>("old").unwrap().acquire().unwrap(), 7);
            // This fills the table, so that objects are reclaimed and the indexes are rebuilt.
            (0..5000).for_each(|n| drop(segment.lock(&n.to_string()).unwrap()));
            let refusal = segment.mutex::<[u8; 8 << 20]>("appended").unwrap_err();
            assert!(matches!(refusal, Error::Mismatch { .. }), "{refusal}");
            segment.mutex::<[u8; 4096]>("theirs").unwrap().acquire().unwrap().fill(9);
            segment.remove("unwanted").unwrap();
        }
        "stay" => {
            assert_eq!(*segment.mutex::<u64>("old").unwrap().acquire().unwrap(), 7);
            println!("here");
            std::io::stdin().read_line(&mut String::new()).unwrap();
        }
        _ => panic!("there is no task {task:?}"),
    }
}
