#![cfg(unix)]

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};

use crate::server::{PATIENCE, Server, in_background};
use crate::support::{CART, Folder, assert_has};

fn serve(folder: &Folder, sources: &str) -> Server {
    Server::start(folder.command(&format!("serve -m cart.toml --format jsonl {sources}")))
}

fn replayed(folder: &Folder) -> String {
    folder.output("replay -m cart.toml --format jsonl cart.csv")
}

/// The header, and a range of the rows.
fn part(rows: std::ops::Range<usize>) -> String {
    CART.split_inclusive('\n')
        .take(1)
        .chain(CART.split_inclusive('\n').take(rows.end + 1).skip(rows.start + 1))
        .collect()
}

#[test]
fn tcp_gives_the_bits_of_a_replay_and_a_signal_loses_nothing() {
    for signal in ["TERM", "INT"] {
        let folder = Folder::new();
        let server = serve(&folder, "--listen tcp://127.0.0.1:0 --silence 1000");
        let mut socket = TcpStream::connect(server.await_log("tcp://")).unwrap();
        socket.set_nodelay(true).unwrap();
        CART.as_bytes().chunks(7).for_each(|piece| socket.write_all(piece).unwrap());
        assert_eq!(server.stop(signal), replayed(&folder));
    }
}

#[test]
fn udp_gives_them_too_with_or_without_line_ends() {
    for end in ["", "\r\n"] {
        let folder = Folder::new();
        let server = serve(&folder, "--listen udp://127.0.0.1:0 --silence 0.02");
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(server.await_log("udp://")).unwrap();
        CART.lines().for_each(|line| _ = socket.send(format!("{line}{end}").as_bytes()).unwrap());
        // A silence closes the last epochs.
        assert_eq!(server.await_states(120), replayed(&folder));
        assert_eq!(server.stop("TERM"), "");
    }
}

#[test]
fn it_dials_again_after_a_hang_up_and_after_a_silence() {
    let (folder, listener) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let sources =
        format!("--connect tcp://{} --timeout 0.5 --events events.jsonl", listener.local_addr().unwrap());
    let server = serve(&folder, &sources);
    let calls = in_background(move |give| listener.incoming().take(3).flatten().for_each(give));
    let answer = |text: &str| {
        let mut socket = calls.recv_timeout(PATIENCE).unwrap();
        socket.write_all(text.as_bytes()).map(|()| socket).unwrap()
    };
    drop(answer(&(part(0..40) + "20,,,0.")));
    let _silent = answer(&part(35..80));
    let _last = answer(&part(80..120));
    let states = |text: String| {
        Vec::from_iter(text.lines().map(|line| line.split("\"events\"").next().unwrap().to_owned()))
    };
    assert_eq!(states(server.await_states(120)), states(replayed(&folder)));
    server.stop("TERM");
    assert_has(&folder.read("events.jsonl"), "the line was cut off");
    assert_has(&folder.read("events.jsonl"), "\"silent\"");
}

#[test]
fn one_senders_nonsense_does_not_end_the_others() {
    let folder = Folder::new();
    let server = serve(&folder, "--listen rail=tcp://127.0.0.1:0");
    let address = server.await_log("tcp://");
    TcpStream::connect(&address).unwrap().write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    server.await_log("no data found");
    TcpStream::connect(&address).unwrap().write_all(CART.as_bytes()).unwrap();
    assert_eq!(server.stop("TERM").matches("{\"time\":59.5,\"stream\":\"rail\"").count(), 1);
}

#[test]
fn a_sender_without_a_header_is_reported_while_it_is_connected() {
    let folder = Folder::new();
    let server = serve(&folder, "--listen tcp://127.0.0.1:0 --events events.jsonl");
    let mut socket = TcpStream::connect(server.await_log("tcp://")).unwrap();
    socket.write_all(b"1,2,3,4\n").unwrap();
    server.await_log("give a table with a header line");
    server.stop("TERM");
    assert_has(&folder.read("events.jsonl"), "bad-input");
}

#[test]
fn a_second_signal_ends_it_though_nobody_reads_its_output() {
    let folder = Folder::new();
    let mut server =
        Server::unread(folder.command("serve -m cart.toml --format jsonl --listen tcp://127.0.0.1:0"));
    let log = (0..1000).fold("time,laser\n".into(), |log: String, time| log + &format!("{time},1\n"));
    TcpStream::connect(server.await_log("tcp://")).unwrap().write_all(log.as_bytes()).unwrap();
    server.signal("TERM");
    server.await_log("stopping");
    server.signal("TERM");
    assert_eq!(server.child.wait().unwrap().code(), Some(130));
}

#[test]
fn a_socket_takes_a_table_as_a_file_does() {
    let folder = Folder::new();
    let server = serve(&folder, "--listen tcp://127.0.0.1:0 --column laser=Abstand --decimal comma");
    let mut socket = flate2::write::GzEncoder::new(
        TcpStream::connect(server.await_log("tcp://")).unwrap(),
        Default::default(),
    );
    socket
        .write_all(CART.replace("laser", "Abstand").replace(',', "\t").replace('.', ",").as_bytes())
        .unwrap();
    drop(socket.finish().unwrap());
    assert_eq!(server.await_states(120), replayed(&folder));
}
