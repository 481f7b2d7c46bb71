//! A minimal HTTP client and a mock HTTP server, both on loopback.
#![cfg(unix)]

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::server::TEST_TIMEOUT;

/// Sends an HTTP/1.0 request, and returns the reply's status and body. `line` is the method and the path,
/// such as `GET /healthz`. Each line in `headers` must end with CRLF.
pub fn request(address: &str, line: &str, headers: &str, body: &str) -> (u16, String) {
    let reply = exchange(
        address,
        &format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len()),
    );
    let (head, body) = reply.split_once("\r\n\r\n").expect(line);
    (head[9..12].parse().unwrap(), body.into())
}

/// Sends `request` verbatim, and returns all that the server sends until it closes the connection.
pub fn exchange(address: &str, request: &str) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    // A server that rejects the request may close the connection early, so errors are ignored.
    let _ = socket.write_all(request.as_bytes());
    let _ = socket.read_to_end(&mut reply);
    String::from_utf8(reply).unwrap()
}

/// Reads one request, and returns its head and its body.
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

/// Starts a server that calls `answer` with the socket, the head and the body of each request, and returns
/// its address. The server runs until the test process exits.
pub fn mock_http_server(answer: impl Fn(TcpStream, String, String) + Clone + Send + 'static) -> String {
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
