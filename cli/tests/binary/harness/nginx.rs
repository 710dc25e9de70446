//! Debian's nginx in front of a server, with its default limits.

use std::net::{TcpListener, TcpStream};

use super::{Process, Server, wait_until};

pub struct Nginx {
    pub url: String,
    _process: Process,
}

impl Nginx {
    /// `more` goes into the `server` block.
    pub fn before(server: &Server, more: &str) -> Self {
        // The server's own loopback address, on which no other test takes a port.
        let host = server.address.split(':').next().unwrap();
        let address = TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
        let folders =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log access.log; gzip on; {}
                     server {{ listen {address}; location / {{ include /etc/nginx/proxy_params; proxy_pass {}/; }} {more} }} }}",
            folders.concat(),
            server.url
        );
        let config = server.write("nginx/nginx.conf", config);
        let mut command = server.command("/usr/sbin/nginx");
        let process = server.spawn(command.args(["-e", "stderr", "-c", &config, "-p"]).arg(server.path("nginx")));
        wait_until("nginx", || TcpStream::connect(address).is_ok());
        Self { url: format!("http://{address}"), _process: process }
    }
}
