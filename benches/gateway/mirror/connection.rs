//! The mirror's end of a TLS connection. One thread reads it, and any may write to it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex};

use rustls::{ServerConfig, ServerConnection};

pub struct Connection {
    stream: TcpStream,
    tls: Mutex<ServerConnection>,
}

impl Connection {
    pub fn new(stream: TcpStream, config: Arc<ServerConfig>) -> Connection {
        stream.set_nodelay(true).unwrap();
        let mut tls = ServerConnection::new(config).unwrap();
        tls.set_buffer_limit(None);
        Connection { stream, tls: Mutex::new(tls) }
    }

    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let mut tls = self.tls.lock().unwrap();
        tls.writer().write_all(bytes)?;
        while tls.wants_write() {
            tls.write_tls(&mut &self.stream)?;
        }
        Ok(())
    }

    /// Returns whether it was still open.
    pub fn cut(&self) -> bool {
        self.stream.shutdown(Shutdown::Both).is_ok()
    }
}

/// It waits for the socket without the lock, so that others can write meanwhile.
pub struct Reader {
    connection: Arc<Connection>,
    encrypted: Box<[u8]>,
    unread: std::ops::Range<usize>,
}

impl Reader {
    pub fn new(connection: Arc<Connection>) -> Reader {
        Reader { connection, encrypted: vec![0; 1 << 16].into(), unread: 0..0 }
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Connection { stream, tls } = &*self.connection;
        loop {
            match tls.lock().unwrap().reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
            if self.unread.is_empty() {
                self.unread = 0..(&*stream).read(&mut self.encrypted)?;
            }
            let mut tls = tls.lock().unwrap();
            self.unread.start += tls.read_tls(&mut &self.encrypted[self.unread.clone()])?;
            tls.process_new_packets().map_err(io::Error::other)?;
            while tls.wants_write() {
                tls.write_tls(&mut &*stream)?;
            }
        }
    }
}
