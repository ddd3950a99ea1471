//! A TCP proxy that stands for the distance to a venue.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// Returns its address. A new connection costs one round trip before its first byte leaves, as TCP's handshake does.
pub fn start(venue: SocketAddr, round_trip: Duration) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let connected = Instant::now() + round_trip;
            std::thread::spawn(move || {
                let Ok(server) = TcpStream::connect(venue) else { return };
                std::thread::scope(|scope| {
                    scope.spawn(|| carry(&client, &server, connected, round_trip / 2));
                    carry(&server, &client, connected, round_trip / 2);
                });
            });
        }
    });
    address
}

/// Until `from` ends, which takes as long to arrive as its bytes do.
fn carry(mut from: &TcpStream, mut to: &TcpStream, connected: Instant, delay: Duration) {
    let _ = to.set_nodelay(true);
    let (queue, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(4096);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for (due, bytes) in arrivals {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                if bytes.is_empty() || to.write_all(&bytes).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Both);
        });
        let mut buffer = [0; 1 << 14];
        loop {
            let count = from.read(&mut buffer).unwrap_or(0);
            if queue.send((Instant::now().max(connected) + delay, buffer[..count].to_vec())).is_err() || count == 0 {
                break;
            }
        }
    });
}
