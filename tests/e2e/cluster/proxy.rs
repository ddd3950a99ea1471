//! A TCP proxy that can swallow what passes, as a broken network does.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

pub struct Proxy {
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// Connections whose first bytes hold this text pass nothing more, for good.
    cut: Mutex<Option<String>>,
    streams: Mutex<Vec<TcpStream>>,
    refuses: AtomicBool,
    ended: AtomicBool,
}

impl Proxy {
    pub fn start(host: IpAddr, to: SocketAddr) -> Proxy {
        let listener = TcpListener::bind((host, 0)).unwrap();
        let state = Arc::<State>::default();
        let proxy = Proxy { address: listener.local_addr().unwrap(), state: state.clone() };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !state.ended.load(Ordering::Relaxed)) {
                let Some(far) = TcpStream::connect(to).ok().filter(|_| !state.refuses.load(Ordering::Relaxed)) else {
                    continue;
                };
                let connection =
                    Arc::new(Connection { state: state.clone(), first: Mutex::default(), is_cut: false.into() });
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let connection = connection.clone();
                    std::thread::spawn(move || connection.carry(from, to));
                }
                let mut streams = state.streams.lock().unwrap();
                streams.retain(|stream| stream.peer_addr().is_ok());
                streams.extend([near, far]);
            }
        });
        proxy
    }

    /// With an empty text, every connection.
    pub fn cut(&self, text: &str) {
        *self.state.cut.lock().unwrap() = Some(text.to_owned());
    }

    /// Closes every connection, and each new one at once.
    pub fn refuse(&self) {
        self.state.refuses.store(true, Ordering::Relaxed);
        self.state.streams.lock().unwrap().drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    /// New connections work again.
    pub fn heal(&self) {
        *self.state.cut.lock().unwrap() = None;
        self.state.refuses.store(false, Ordering::Relaxed);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.ended.store(true, Ordering::Relaxed);
        self.refuse();
        let _ = TcpStream::connect(self.address);
    }
}

struct Connection {
    state: Arc<State>,
    first: Mutex<Option<String>>,
    is_cut: AtomicBool,
}

impl Connection {
    fn passes(&self, bytes: &[u8]) -> bool {
        let mut first = self.first.lock().unwrap();
        let first = first.get_or_insert_with(|| String::from_utf8_lossy(bytes).into_owned());
        let is_cut = self.state.cut.lock().unwrap().as_ref().is_some_and(|text| first.contains(text));
        !(self.is_cut.fetch_or(is_cut, Ordering::Relaxed) || is_cut)
    }

    fn carry(&self, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = vec![0; 64 << 10];
        let _ = to.set_nodelay(true);
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            if self.passes(&buffer[..count]) && to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        if self.passes(&[]) {
            let _ = to.shutdown(Shutdown::Write);
        }
    }
}
