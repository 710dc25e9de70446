use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};

/// What the proxy does to the traffic.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Link {
    Up,
    /// Connections are closed.
    Cut,
    /// Connections stay open, and nothing arrives.
    Silent,
    /// Requests arrive, and their answers are lost.
    OneWay,
}

struct State {
    link: Link,
    connections: Vec<Weak<[TcpStream; 2]>>,
}

/// Passes TCP on to one of the test's own servers.
pub struct Proxy {
    pub address: String,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new(State { link: Link::Up, connections: Vec::new() }));
        let target = target.to_owned();
        let shared = Arc::downgrade(&state);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(state) = shared.upgrade() else { return };
                let Ok(far) = TcpStream::connect(&target) else { continue };
                let pair = Arc::new([near, far]);
                state.lock().unwrap().connections.push(Arc::downgrade(&pair));
                for from in 0..2 {
                    let pair = pair.clone();
                    let state = state.clone();
                    std::thread::spawn(move || pump(&pair, from, &state));
                }
            }
        });
        Self { address, state }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn set(&self, link: Link) {
        let mut state = self.state.lock().unwrap();
        state.link = link;
        state.connections.retain(|pair| {
            pair.upgrade()
                .inspect(|pair| {
                    if link == Link::Cut {
                        close(pair)
                    }
                })
                .is_some()
        });
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Link::Cut);
    }
}

fn close(pair: &[TcpStream; 2]) {
    pair.iter().for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
}

fn pump(pair: &[TcpStream; 2], from: usize, state: &Mutex<State>) {
    let _ = pair[from].set_nodelay(true);
    // Once bytes are missing from a stream, no later ones may pass.
    let mut buffer = vec![0; 64 * 1024];
    let mut has_gap = false;
    while let Ok(length @ 1..) = (&pair[from]).read(&mut buffer) {
        let link = state.lock().unwrap().link;
        has_gap |= link == Link::Silent;
        if link == Link::Cut
            || (link == Link::OneWay && from == 1)
            || (!has_gap && (&pair[1 - from]).write_all(&buffer[..length]).is_err())
        {
            break;
        }
    }
    close(pair);
}
