//! HTTP/1 as it is on the wire, for both ends. Tests write raw bytes, so they can say what no library would.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{assert_contains, dial, is_timeout, serve};

pub const GET: &str = "GET / HTTP/1.1\r\nhost: test\r\n\r\n";
/// For [`with_body`].
pub const POST: &str = "POST / HTTP/1.1\r\nhost: test";
pub const CHUNKED_POST: &str = "POST / HTTP/1.1\r\nhost: test\r\ntransfer-encoding: chunked\r\n\r\n";
pub const CHUNKED_OK: &str = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";

/// A request or a response.
#[derive(Debug, Default)]
pub struct Message {
    /// The request line or the status line.
    pub line: String,
    /// In order, with names in lower case.
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, Vec<u8>)>,
}

impl Message {
    #[track_caller]
    pub fn status(&self) -> u16 {
        self.line.split(' ').nth(1).and_then(|status| status.parse().ok()).expect(&self.line)
    }

    pub fn values(&self, name: &str) -> Vec<&[u8]> {
        self.headers.iter().filter(|header| header.0 == name).map(|header| &header.1[..]).collect()
    }

    /// The only value of a header.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let values = self.values(name);
        assert!(values.len() <= 1, "{name} is repeated");
        values.first().map(|value| str::from_utf8(value).unwrap())
    }

    /// Checks that this is the initiator's own answer to a failure, with a line that names `cause`.
    #[track_caller]
    pub fn assert_failure(&self, status: u16, kind: &str, cause: &str) {
        assert_eq!((self.status(), self.header("x-aether-error")), (status, Some(kind)), "{}", self.text());
        assert_contains(self.header("proxy-status").unwrap(), "proxy-sidecar; error=");
        assert_eq!(self.header("retry-after").is_some(), status == 503);
        assert_eq!(self.text().lines().count(), 1);
        assert_contains(&self.text(), cause);
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }
}

pub struct Connection<S = TcpStream>(pub BufReader<S>);

impl Connection {
    #[track_caller]
    pub fn open(address: SocketAddr) -> Self {
        Self::new(dial(address))
    }
}

impl<S: Read + Write> Connection<S> {
    pub fn new(socket: S) -> Self {
        Self(BufReader::new(socket))
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// The next whole message.
    #[track_caller]
    pub fn receive(&mut self) -> Message {
        self.try_receive().unwrap()
    }

    /// An error is a connection that ended before the message did.
    pub fn try_receive(&mut self) -> io::Result<Message> {
        let head = self.try_head()?;
        self.finish(head)
    }

    #[track_caller]
    pub fn head(&mut self) -> Message {
        self.try_head().unwrap()
    }

    fn try_head(&mut self) -> io::Result<Message> {
        let line = String::from_utf8_lossy(&self.line()?).into();
        Ok(Message { line, headers: self.fields()?, ..Message::default() })
    }

    /// Reads the rest of the body that `message` announces.
    pub fn finish(&mut self, mut message: Message) -> io::Result<Message> {
        let is_response = message.line.starts_with("HTTP/");
        if is_response && matches!(message.status(), 100..200 | 204 | 304) {
            return Ok(message);
        }
        if message.header("transfer-encoding").is_some() {
            while let Some(chunk) = self.chunk()? {
                message.body.extend(chunk);
            }
            message.trailers = self.fields()?;
        } else if let Some(length) = message.header("content-length") {
            message.body = self.exactly(length.parse().unwrap())?;
        } else if is_response {
            message.body = super::read_to_end(&mut self.0)?;
        }
        Ok(message)
    }

    /// `None` for the last chunk.
    pub fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let length = usize::from_str_radix(str::from_utf8(&self.line()?).unwrap(), 16).unwrap();
        if length == 0 {
            return Ok(None);
        }
        let chunk = self.exactly(length)?;
        assert_eq!(self.line()?, b"");
        Ok(Some(chunk))
    }

    pub fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).inspect_err(still_open)?;
        Ok(bytes)
    }

    /// Waits until the other side closes or resets the connection.
    #[track_caller]
    pub fn wait_closed(&mut self) {
        drop(super::read_to_end(&mut self.0));
    }

    fn fields(&mut self) -> io::Result<Vec<(String, Vec<u8>)>> {
        let mut fields = Vec::new();
        loop {
            let line = self.line()?;
            let Some(colon) = line.iter().position(|byte| *byte == b':') else { return Ok(fields) };
            fields
                .push((String::from_utf8_lossy(&line[..colon]).to_lowercase(), line[colon + 1..].trim_ascii().into()));
        }
    }

    fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).inspect_err(still_open)?;
        line.strip_suffix(b"\r\n").map(Vec::from).ok_or(io::ErrorKind::UnexpectedEof.into())
    }
}

/// Keeps a hang from passing for a cut connection.
fn still_open(error: &io::Error) {
    assert!(!is_timeout(error), "nothing came, and the connection stayed open");
}

/// Sends one request on a new connection.
#[track_caller]
pub fn ask(address: SocketAddr, request: impl AsRef<[u8]>) -> Message {
    Connection::open(address).send(request).receive()
}

#[track_caller]
pub fn get(address: SocketAddr, path: &str) -> Message {
    ask(address, format!("GET {path} HTTP/1.1\r\nhost: test\r\n\r\n"))
}

/// A message with its length. `head` is the first line, and any headers.
pub fn with_body(head: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("{head}\r\ncontent-length: {}\r\n\r\n", body.as_ref().len()).as_bytes(), body.as_ref()].concat()
}

/// An empty one ends the body.
pub fn chunk(data: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("{:x}\r\n", data.as_ref().len()).as_bytes(), data.as_ref(), b"\r\n"].concat()
}

pub fn ok(body: impl AsRef<[u8]>) -> Vec<u8> {
    with_body("HTTP/1.1 200 OK", body)
}

/// A backend that writes whatever `answer` makes of each request.
pub fn backend(answer: impl Fn(Message) -> Vec<u8> + Clone + Send + 'static) -> SocketAddr {
    serve(move |socket| {
        socket.set_read_timeout(None).unwrap();
        let mut connection = Connection::new(socket);
        while let Ok(request) = connection.try_receive() {
            if connection.0.get_mut().write_all(&answer(request)).is_err() {
                return;
            }
        }
    })
}
