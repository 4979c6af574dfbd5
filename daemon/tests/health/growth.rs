//! Data that is appended to the file, and temporary objects.

use crate::support::*;

const LARGE: usize = 8 << 20;

#[test]
fn appended_data_is_counted_and_read_and_does_not_fill_a_default_segment() {
    isolated(|path| {
        let segment = Segment::open(path).unwrap();
        let before = status(path)["segment"].clone();
        let value = segment.byte_value("frame", LARGE).unwrap();
        value.set(&vec![1; LARGE]).unwrap();
        assert_verdict(path, "healthy", &["no-daemon"]);
        let after = status(path);
        assert_has(&object(&after, "frame"), json!({"kind": "value", "size": LARGE, "version": 1}));
        let (used, reserved) =
            (2 * LARGE as u64 + 64, before["data"]["reserved"].as_u64().unwrap());
        let data = json!({"used": used, "reserved": reserved + used, "capacity": 16u64 << 30});
        let bytes = std::fs::metadata(path).unwrap().len();
        assert_has(&after["segment"], json!({"data": data, "bytes": bytes}));

        drop(value);
        file(path).set_len(before["bytes"].as_u64().unwrap()).unwrap();
        assert_verdict(path, "unhealthy", &["damaged-objects", "no-daemon"]);
    });
}

#[test]
fn data_is_full_when_the_store_refuses_more_and_not_once_a_temporary_user_has_died() {
    isolated(|path| {
        let segment = small(path);
        let user = Peer::fork(|link| {
            let temporary = Segment::open(path).unwrap().temporary();
            let _all_there_is = temporary.mutex::<[u64; 1024]>("scratch").unwrap();
            link.pause(0);
        });
        user.receive();
        assert_has(&object(&status(path), "scratch"), json!({"temporary": true}));
        assert_verdict(path, "unhealthy", &["full", "no-daemon"]);
        assert!(segment.mutex::<u64>("more").is_err());

        user.kill();
        assert_verdict(path, "healthy", &["no-daemon"]);
        assert_eq!(object(&status(path), "scratch"), Value::Null);
        segment.mutex::<u64>("more").unwrap();
    });
}
