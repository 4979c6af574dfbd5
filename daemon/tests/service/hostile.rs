//! Bad requests and bad segments neither crash nor block the daemon.
//!
//! `DELTALOCK_FUZZ=FIRST..LAST` runs other seeds.

use crate::support::*;
use deltalock::internal::{DELTA_RANGE_NS, Inspector};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;

fn seeds(default: &str) -> std::ops::Range<u64> {
    let seeds = std::env::var("DELTALOCK_FUZZ").unwrap_or(default.into());
    let (first, last) = seeds.split_once("..").unwrap();
    first.parse().unwrap()..last.parse().unwrap()
}

#[track_caller]
fn answers(site: &Site) {
    assert_eq!(site.ask(&format!("release {}", gettid())), "released");
}

fn sockets(daemon: &Daemon) -> usize {
    let fds = fs::read_dir(format!("/proc/{}/fd", daemon.process.pid())).unwrap().flatten();
    fds.filter(|fd| {
        fd.path().read_link().is_ok_and(|to| to.to_string_lossy().starts_with("socket:"))
    })
    .count()
}

/// A request that is right or nearly so, for this thread or for one that cannot exist.
fn request(random: &mut fastrand::Rng, nonce: &str) -> Vec<u8> {
    let odd =
        ["", "any", "0", "-1", "+1", "256", "4294967296", "18446744073709551616", "1e3", "٣", "\0"];
    let mut word = |usual: String| match random.u8(..8) {
        0 => random.choice(odd).unwrap().into(),
        _ => usual,
    };
    let [nonce, thread, core, priority] =
        [nonce.into(), gettid().to_string(), cores()[0].to_string(), "5".into()].map(&mut word);
    let mut bytes = match random.bool() {
        true => format!("{nonce} pin {thread} {core} {priority}\n"),
        false => format!("{nonce} release {thread}\n"),
    }
    .into_bytes();
    for _ in 0..random.u8(..4) {
        let at = random.usize(..=bytes.len());
        match random.u8(..6) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, random.u8(..)),
            2 => bytes.insert(at, random.choice(*b" \n\r9").unwrap()),
            3 => bytes.extend_from_within(at..),
            4 => drop(bytes.splice(at..at, vec![random.u8(..); 1 << random.u32(..15)])),
            _ => drop(bytes.drain(at..(at + 1).min(bytes.len()))),
        }
    }
    bytes
}

#[test]
fn any_request_gets_one_line_and_changes_the_thread_only_as_that_line_says() {
    isolated(|_| {
        let (site, all) = (Site::new(), cores());
        let daemon = site.daemon(&format!("--cpus {} --max-priority 6 --max-share 100", all[0]));
        let (idle, mut expected) = (sockets(&daemon), (ORDINARY, all.clone()));
        let mut kinds = std::collections::BTreeSet::new();
        for seed in seeds("0..400") {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut stream, nonce) = site.connect();
            let bytes = request(&mut random, &nonce);
            // The daemon may hang up before it has heard all.
            let _ = bytes
                .chunks(1 + bytes.len() / random.usize(1..4))
                .try_for_each(|part| stream.write_all(part));
            let _ = stream.shutdown(Shutdown::Write);
            let answer = line(&stream);
            let words: Vec<_> = answer.split(' ').collect();
            match words[..] {
                ["granted", core, priority] => {
                    let priority = priority.parse().unwrap();
                    assert!(
                        core == all[0].to_string() && (1..=6).contains(&priority),
                        "seed {seed}"
                    );
                    expected = (Schedule::fifo(priority), vec![all[0]]);
                }
                ["released"] => expected = (ORDINARY, all.clone()),
                ["refused", _, ..] => {}
                _ => panic!("seed {seed}: {answer:?}"),
            }
            assert!(words[0] == "refused" || bytes.starts_with(nonce.as_bytes()), "seed {seed}");
            assert_eq!(scheduling(gettid()), expected, "seed {seed}");
            kinds.insert(words[0].to_owned());
        }
        assert!(kinds.len() > 1 || seeds("0..400").count() < 400, "only {kinds:?}");
        until("connections to be closed", || sockets(&daemon) <= idle);
        assert!(daemon.log().matches("refused").count() < 21 * (1 + seeds("0..400").count() / 400));
        daemon.terminate();
    });
}

#[test]
fn oversized_requests_and_descriptors_are_refused_by_name() {
    let site = Site::new();
    let _daemon = site.daemon("");
    let (mut stream, _) = site.connect();
    assert!(stream.write_all(&vec![b'x'; 16 << 20]).is_err());
    assert_eq!(line(&stream), "refused the request is longer than 128 bytes");

    let ((stream, nonce), (kept, sent)) = (site.connect(), UnixStream::pair().unwrap());
    let text = format!("{nonce} release {}\n", gettid());
    let (parts, fds) = ([std::io::IoSlice::new(text.as_bytes())], [sent.as_raw_fd(); 50]);
    sendmsg::<()>(
        stream.as_raw_fd(),
        &parts,
        &[ControlMessage::ScmRights(&fds)],
        MsgFlags::empty(),
        None,
    )
    .unwrap();
    assert_eq!(line(&stream), "refused the request carries descriptors");
    drop(sent);
    kept.set_read_timeout(Some(DEADLINE)).unwrap();
    assert_eq!(line(&kept), "", "the daemon kept a descriptor");
    answers(&site);
}

#[test]
fn stalled_callers_on_either_socket_delay_nobody_and_are_dropped() {
    let site = Site::new();
    let daemon = site.daemon("--metrics 127.0.0.1:0");
    let log = daemon.log();
    let address = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    let http = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        let _ = stream.write_all(bytes);
        stream
    };
    let _slow: Vec<_> = (0..80).map(|_| http(b"GET /met")).collect();
    let _bad = [http(b"\xff\0\r\n\r\n"), http(&vec![b'a'; 1 << 20])];
    let stalled: Vec<_> = (0..200).map(|_| site.connect().0).collect();
    (&stalled[199]).write_all(b"half a requ").unwrap();

    answers(&site);
    let mut page = String::new();
    http(b"GET /metrics HTTP/1.0\r\n\r\n").read_to_string(&mut page).unwrap();
    assert!(page.contains(" 200 ") && page.contains("deltalock_"), "{page}");
    assert!(sockets(&daemon) < 200);
    assert!(line(&stalled[0]).starts_with("refused"));
    assert_eq!(line(&stalled[199]), "refused the request came too slowly; try again");
    daemon.terminate();
}

#[test]
fn a_caller_that_gives_up_is_left_without_a_grant() {
    isolated(|_| {
        if !privileged() {
            return;
        }
        let site = Site::new();
        let daemon = site.granting("");
        let (mut stream, nonce) = site.connect();
        daemon.freeze();
        stream.write_all(format!("{nonce} pin {} any any\n", gettid()).as_bytes()).unwrap();
        stream.shutdown(Shutdown::Both).unwrap();
        daemon.process.signal(Signal::SIGCONT);
        daemon.logs("it gave up waiting");
        assert_eq!(scheduling(gettid()), (ORDINARY, cores()));
    });
}

#[test]
fn garbage_in_the_segment_is_survived_and_delta_is_repaired() {
    let site = Site::new();
    let daemon = site.daemon("--interval 50ms --threads 4 --objects 4 --data 4K");
    let file = site.segment_file();
    let (len, offset) =
        (file.metadata().unwrap().len(), std::mem::offset_of!(deltalock_layout::Header, health));
    let inspector = Inspector::open(&site.0.segment()).unwrap();
    for seed in seeds("0..30") {
        let mut garbage = vec![0xff; len as usize - 64];
        if seed % 4 != 0 {
            fastrand::Rng::with_seed(seed).fill(&mut garbage);
        }
        file.write_all_at(&garbage, 64).unwrap();
        answers(&site);
        until("Δ to be repaired", || {
            let mut delta = [0; 8];
            file.read_exact_at(&mut delta, offset as u64).unwrap();
            (DELTA_RANGE_NS.0..=DELTA_RANGE_NS.1).contains(&u64::from_ne_bytes(delta))
        });
        assert!(inspector.snapshot().unwrap().daemon_running, "seed {seed}");
    }
    daemon.terminate();
}

#[test]
fn a_truncated_or_overwritten_segment_is_not_written_until_it_is_whole_again() {
    let site = Site::new();
    let daemon = site.daemon("--interval 50ms --threads 4 --objects 4 --data 4K");
    let (file, whole) = (site.segment_file(), fs::read(site.0.segment()).unwrap());
    file.set_len(100).unwrap();
    daemon.logs("truncated");
    answers(&site);

    let foreign = vec![b'x'; whole.len()];
    file.write_all_at(&foreign, 0).unwrap();
    daemon.logs("is not a deltalock segment");
    thread::sleep(Duration::from_millis(150));
    assert!(fs::read(site.0.segment()).unwrap() == foreign);

    file.write_all_at(&whole, 0).unwrap();
    daemon.logs("publishing again");
    daemon.terminate();
}
