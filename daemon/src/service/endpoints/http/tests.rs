//! What needs a short patience or a huge response. The rest is tested against the daemon.

use super::*;
use deltalock_tests::DEADLINE;
use std::net::SocketAddr;

/// More than the kernel's socket buffers hold.
const HUGE: usize = 32 << 20;

fn server(patience: Duration) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    let answer = |path: &str| Response::text("200 OK", "x".repeat(path[1..].parse().unwrap()));
    std::thread::spawn(move || run(&listener, patience, answer));
    address
}

fn send(address: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// Returns once the response has begun.
fn ask(address: SocketAddr, len: usize) -> TcpStream {
    let stream = send(address, &format!("GET /{len} HTTP/1.1\r\n\r\n"));
    assert_eq!(stream.peek(&mut [0]).unwrap(), 1);
    stream
}

fn received(mut stream: TcpStream) -> usize {
    io::copy(&mut stream, &mut io::sink()).unwrap() as usize
}

#[test]
fn a_stalled_request_is_dropped_in_time() {
    let address = server(Duration::from_millis(200));
    let start = Instant::now();
    assert_eq!(received(send(address, "GET /1 HT")), 0);
    assert!(start.elapsed() >= Duration::from_millis(200));
}

#[test]
fn a_slow_reader_delays_nobody_and_gets_everything() {
    let address = server(DEADLINE * 2);
    let slow = ask(address, HUGE);
    assert!(received(ask(address, 5)) > 5);
    assert!(received(slow) > HUGE);
}

#[test]
fn slow_readers_cannot_pile_up_responses() {
    let address = server(DEADLINE * 2);
    let (first, second) = (ask(address, HUGE), ask(address, HUGE));
    // By this answer, the server has seen both stall.
    assert!(received(ask(address, 5)) > 5);
    assert!(received(second) > HUGE);
    assert!(received(first) < HUGE);
}
