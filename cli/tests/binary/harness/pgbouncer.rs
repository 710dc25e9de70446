//! A real pooler.

use std::net::{TcpListener, TcpStream};

use super::{Database, Process, wait_until};

/// Debian's PgBouncer in front of the database, and the URL that leads through it.
pub fn pgbouncer(db: &Database, settings: &str) -> (Process, String) {
    let (server, name) = db.url.rsplit_once('/').unwrap();
    // A loopback address on which no other test takes a port.
    let host = format!("127.{}.{}.1", fastrand::u8(1..), fastrand::u8(..));
    let address = TcpListener::bind((&*host, 0)).unwrap().local_addr().unwrap();
    let config = format!(
        "[databases]\n* = host=127.0.0.1 port={} user=pipeline\n[pgbouncer]\nlisten_addr = {host}\nlisten_port = {}\n\
         auth_type = any\nunix_socket_dir =\n{settings}\n",
        server.rsplit(':').next().unwrap(),
        address.port()
    );
    let mut command = db.command("/usr/sbin/pgbouncer");
    // It refuses to run as root.
    command.args(rustix::process::geteuid().is_root().then_some("--user=nobody"));
    let process = db.spawn(command.arg(db.write("pgbouncer.ini", config)));
    wait_until("PgBouncer", || TcpStream::connect(address).is_ok());
    (process, format!("postgres://pipeline@{address}/{name}"))
}
