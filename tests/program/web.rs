//! HTTP on loopback, from both ends.
#![cfg(unix)]

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::server::PATIENCE;

/// The status and the body. `line` is such as `GET /healthz`, and each header ends its line.
pub fn request(address: &str, line: &str, headers: &str, body: &str) -> (u16, String) {
    let reply = exchange(
        address,
        &format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len()),
    );
    let (head, body) = reply.split_once("\r\n\r\n").expect(line);
    (head[9..12].parse().unwrap(), body.into())
}

pub fn exchange(address: &str, request: &str) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    // A refusal may cut it short.
    let _ = socket.write_all(request.as_bytes());
    let _ = socket.read_to_end(&mut reply);
    String::from_utf8(reply).unwrap()
}

/// The head and the body of a request to a mock.
fn read_request(socket: &mut TcpStream) -> Option<(String, String)> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        socket.read_exact(&mut byte).ok()?;
        head.extend(byte);
    }
    let head = String::from_utf8(head).ok()?;
    let length =
        head.to_lowercase().lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    socket.read_exact(&mut body).ok()?;
    Some((head, String::from_utf8(body).ok()?))
}

/// Its thread ends with the tests.
pub fn mock(answer: impl Fn(TcpStream, String, String) + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for (mut socket, answer) in listener.incoming().flatten().zip(std::iter::repeat(answer)) {
            std::thread::spawn(move || {
                read_request(&mut socket).map(|(head, body)| answer(socket, head, body))
            });
        }
    });
    address
}
