//! Tests of `seqadj serve` with raw TCP and UDP sources. The expected records are those of `replay`.

#![cfg(unix)]

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};

use crate::server::{ServerProcess, TEST_TIMEOUT, in_background};
use crate::support::{CART_LOG, TestFolder, assert_contains};

/// Starts a daemon for the cart model that prints JSON Lines.
fn serve(folder: &TestFolder, sources: &str) -> ServerProcess {
    ServerProcess::start(folder.command(&format!("serve -m cart.toml --format jsonl {sources}")))
}

/// Returns the records of a replay of the cart's log.
fn replayed(folder: &TestFolder) -> String {
    folder.output("replay -m cart.toml --format jsonl cart.csv")
}

/// Returns the header and the given range of rows of the cart's log.
fn log_slice(rows: std::ops::Range<usize>) -> String {
    CART_LOG
        .split_inclusive('\n')
        .take(1)
        .chain(CART_LOG.split_inclusive('\n').take(rows.end + 1).skip(rows.start + 1))
        .collect()
}

#[test]
fn tcp_input_that_ends_with_a_signal_gives_the_records_of_a_replay() {
    for signal in ["TERM", "INT"] {
        let folder = TestFolder::new();
        let server = serve(&folder, "--listen tcp://127.0.0.1:0 --silence 1000");
        let mut socket = TcpStream::connect(server.await_log("tcp://")).unwrap();
        socket.set_nodelay(true).unwrap();
        CART_LOG.as_bytes().chunks(7).for_each(|piece| socket.write_all(piece).unwrap());
        assert_eq!(server.stop(signal), replayed(&folder));
    }
}

#[test]
fn an_input_on_a_connection_of_its_own_gives_the_records_of_a_replay() {
    let folder = TestFolder::new();
    let commands =
        String::from_iter((0..30).map(|step| format!("{step}.5,{}\n", 9.81 + f64::from(step % 3))));
    let heights = String::from_iter((1..16).map(|step| format!("{},{}\n", 2 * step, 100 + 2 * step * step)));
    folder.write("commands.csv", &format!("time,thrust\n{commands}"));
    folder.write("heights.csv", &format!("time,alt\n{heights}"));
    let server = ServerProcess::start(
        folder.command("serve -m climb.toml --format jsonl --listen tcp://127.0.0.1:0 --silence 1000"),
    );
    let address = server.await_log("tcp://");
    for name in ["commands.csv", "heights.csv"] {
        TcpStream::connect(&address).unwrap().write_all(folder.read(name).as_bytes()).unwrap();
    }
    assert_eq!(
        server.stop("TERM"),
        folder.output("replay -m climb.toml --format jsonl commands.csv heights.csv")
    );
}

#[test]
fn udp_input_gives_the_records_of_a_replay_with_or_without_line_ends() {
    for end in ["", "\r\n"] {
        let folder = TestFolder::new();
        let server = serve(&folder, "--listen udp://127.0.0.1:0 --silence 0.02");
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(server.await_log("udp://")).unwrap();
        CART_LOG.lines().for_each(|line| _ = socket.send(format!("{line}{end}").as_bytes()).unwrap());
        // The last epochs are processed once no row has arrived for the time of `--silence`.
        assert_eq!(server.await_states(120), replayed(&folder));
        assert_eq!(server.stop("TERM"), "");
    }
}

#[test]
fn nmea_sentences_are_joined_across_the_datagrams_of_each_sender() {
    let folder = TestFolder::new();
    let server = ServerProcess::start(
        folder.command("serve --format jsonl --listen udp://127.0.0.1:0 --silence 1000 --reorder 40"),
    );
    let address = server.await_log("udp://");
    let sentence = |second: usize| {
        let body = format!("GPRMC,1200{second:02},A,4800.0000,N,00900.0000,E,0.0,,290224,,,A");
        format!("${body}*{:02X}\r\n", body.bytes().fold(0, |sum, byte| sum ^ byte))
    };
    let senders = [0, 1].map(|first| {
        (UdpSocket::bind("127.0.0.1:0").unwrap(), String::from_iter((first..20).step_by(2).map(sentence)))
    });
    for index in 0..senders[0].1.len().div_ceil(37) {
        for (socket, text) in &senders {
            socket.send_to(text.as_bytes().chunks(37).nth(index).unwrap(), &address).unwrap();
        }
    }
    folder.write("log.nmea", &String::from_iter((0..20).map(sentence)));
    assert_eq!(server.stop("TERM"), folder.output("replay --format jsonl log.nmea"));
}

#[test]
fn a_source_reconnects_after_a_disconnect_or_a_timeout() {
    let (folder, listener) = (TestFolder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let sources =
        format!("--connect tcp://{} --timeout 0.5 --events events.jsonl", listener.local_addr().unwrap());
    let server = serve(&folder, &sources);
    let connections = in_background(move |send| listener.incoming().take(3).flatten().for_each(send));
    let answer = |text: &str| {
        let mut socket = connections.recv_timeout(TEST_TIMEOUT).unwrap();
        socket.write_all(text.as_bytes()).map(|()| socket).unwrap()
    };
    // The first connection closes in mid-line. The second repeats five rows and then goes silent.
    // The third has no header.
    drop(answer(&(log_slice(0..40) + "20,,,0.")));
    let _silent = answer(&log_slice(35..80));
    let _last = answer(log_slice(80..120).split_once('\n').unwrap().1);
    let states = |text: String| {
        Vec::from_iter(text.lines().map(|line| line.split("\"events\"").next().unwrap().to_owned()))
    };
    assert_eq!(states(server.await_states(120)), states(replayed(&folder)));
    server.stop("TERM");
    assert_contains(&folder.read("events.jsonl"), "the line was cut off");
    assert_contains(&folder.read("events.jsonl"), "\"silent\"");
}

#[test]
fn unreadable_input_on_one_connection_does_not_affect_the_next() {
    let folder = TestFolder::new();
    let server = serve(&folder, "--listen rail=tcp://127.0.0.1:0");
    let address = server.await_log("tcp://");
    TcpStream::connect(&address).unwrap().write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    server.await_log("no data found");
    TcpStream::connect(&address).unwrap().write_all(CART_LOG.as_bytes()).unwrap();
    assert_eq!(server.stop("TERM").matches("{\"time\":59.5,\"stream\":\"rail\"").count(), 1);
}

#[test]
fn a_sender_without_a_header_is_reported_while_it_is_connected() {
    let folder = TestFolder::new();
    let server = serve(&folder, "--listen tcp://127.0.0.1:0 --events events.jsonl");
    let mut socket = TcpStream::connect(server.await_log("tcp://")).unwrap();
    socket.write_all(b"1,2,3,4\n").unwrap();
    server.await_log("give a table with a header line");
    server.stop("TERM");
    assert_contains(&folder.read("events.jsonl"), "bad-input");
}

#[test]
fn a_second_signal_ends_a_daemon_whose_output_is_blocked() {
    let folder = TestFolder::new();
    let mut server = ServerProcess::start_without_reading_stdout(
        folder.command("serve -m cart.toml --format jsonl --listen tcp://127.0.0.1:0"),
    );
    let log = (0..1000).fold("time,laser\n".into(), |log: String, time| log + &format!("{time},1\n"));
    TcpStream::connect(server.await_log("tcp://")).unwrap().write_all(log.as_bytes()).unwrap();
    server.signal("TERM");
    server.await_log("stopping");
    server.signal("TERM");
    assert_eq!(server.child.wait().unwrap().code(), Some(130));
}

#[test]
fn a_socket_accepts_compression_and_dialect_flags_like_a_file() {
    let folder = TestFolder::new();
    let server = serve(&folder, "--listen tcp://127.0.0.1:0 --column laser=Abstand --decimal comma");
    let mut socket = flate2::write::GzEncoder::new(
        TcpStream::connect(server.await_log("tcp://")).unwrap(),
        Default::default(),
    );
    socket
        .write_all(CART_LOG.replace("laser", "Abstand").replace(',', "\t").replace('.', ",").as_bytes())
        .unwrap();
    drop(socket.finish().unwrap());
    assert_eq!(server.await_states(120), replayed(&folder));
}
