//! Debian's servers behind `--publish`, and its clients with `--net`.

use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, thread};

use redline_tests::{FAR_V4, Guest, Running, in_own_network, patience, run, wait_until};
use tempfile::TempDir;

/// Runs a script on the host in `folder`, and returns its output.
#[track_caller]
fn on_host(folder: &Path, script: &str) -> String {
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).current_dir(folder);
    run(
        shell
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", folder),
        b"",
    )
    .expect(0)
    .text()
}

/// A server that listens on port 80 of the guest, which is the host's 8080.
struct Server {
    monitor: Running,
    _guest: Guest,
}

impl Server {
    fn start(folder: &Path, command: &[&str]) -> Self {
        let guest = Guest::default()
            .memory("512M")
            .flag("--host")
            .option("--publish", "8080:80");
        let mut command = guest.command(command);
        let mut monitor = Running::start(
            command
                .current_dir(folder)
                .stdin(Stdio::null())
                .stdout(Stdio::null()),
        );
        wait_until("the server listens", || {
            assert_eq!(monitor.0.try_wait().unwrap(), None);
            std::net::TcpStream::connect("127.0.0.1:8080").ok()
        });
        Self {
            monitor,
            _guest: guest,
        }
    }
}

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

#[test]
fn nginx_sends_files_and_sees_its_clients_address() {
    let settings = "daemon off; user root; pid /tmp/pid; worker_processes 2; events {}
        http { sendfile on; tcp_nopush on; access_log off; client_body_temp_path /tmp/a; proxy_temp_path /tmp/b;
        fastcgi_temp_path /tmp/c; uwsgi_temp_path /tmp/d; scgi_temp_path /tmp/e;
        server { listen 80 reuseport; listen [::]:80; root .; location /who { return 200 $remote_addr; }
        location /relayed { proxy_pass http://localhost/large; } } }";
    in_own_network(|| {
        let folder = folder_with(&[("nginx.conf", settings)]);
        let (here, prefix) = (folder.path(), folder.path().to_str().unwrap());
        on_host(here, "head -c 5000000 /dev/urandom > large");
        let nginx = [
            "/usr/sbin/nginx",
            "-e",
            "stderr",
            "-p",
            prefix,
            "-c",
            "nginx.conf",
        ];
        let _server = Server::start(here, &nginx);
        let script = "for page in large relayed; do curl -sf localhost:8080/$page | cmp large; done
            curl -sf --interface 127.0.0.7 '127.0.0.1:8080/who?[1-3]'";
        assert_eq!(on_host(here, script), "127.0.0.7".repeat(3));
    });
}

#[test]
fn redis_serves_its_benchmark_and_saves_on_request() {
    in_own_network(|| {
        let folder = folder_with(&[]);
        let mut server = Server::start(folder.path(), &["redis-server", "--port", "80"]);
        let script = "redis-benchmark -p 8080 -t incr -n 2000 -c 20 -q > /dev/null
            redis-cli -p 8080 get counter:__rand_int__; redis-cli -p 8080 shutdown save";
        assert_eq!(on_host(folder.path(), script), "2000\n");
        assert_eq!(server.monitor.status(), 0);
        assert!(folder.path().join("dump.rdb").exists());
    });
}

#[test]
fn small_servers_in_python_node_and_go_answer() {
    let node = "require('http').createServer((_, out) => out.end('hello')).listen(80)";
    let go = r#"package main
        import "net/http"
        func main() { panic(http.ListenAndServe(":80", http.FileServer(http.Dir(".")))) }"#;
    in_own_network(|| {
        let folder = folder_with(&[("page", "hello"), ("server.go", go)]);
        on_host(
            folder.path(),
            "CGO_ENABLED=0 GOPROXY=off go build server.go",
        );
        for command in [
            &["/usr/bin/python3", "-m", "http.server", "80"][..],
            &["node", "-e", node],
            &["./server"],
        ] {
            let _server = Server::start(folder.path(), command);
            let pages = on_host(
                folder.path(),
                "curl -sfZ --no-progress-meter '127.0.0.1:8080/page?[1-20]'",
            );
            assert_eq!(pages, "hello".repeat(20), "{command:?}");
        }
    });
}

/// Answers so many questions: that every name has the IPv4 address [`FAR_V4`], and no other.
fn serve_names(socket: &UdpSocket, most: usize) {
    let (mut buffer, address) = ([0; 512], FAR_V4.parse::<std::net::Ipv4Addr>().unwrap());
    socket.set_read_timeout(Some(patience())).unwrap();
    for _ in 0..most {
        let Ok((_, client)) = socket.recv_from(&mut buffer) else {
            return;
        };
        let end = 12 + buffer[12..].iter().position(|&byte| byte == 0).unwrap() + 5;
        let (mut reply, wants_v4) = (buffer[..end].to_vec(), buffer[end - 3] == 1);
        reply[2..12].copy_from_slice(&[0x81, 0x80, 0, 1, 0, wants_v4.into(), 0, 0, 0, 0]);
        if wants_v4 {
            reply.extend(
                [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4]
                    .iter()
                    .chain(&address.octets()),
            );
        }
        socket.send_to(&reply, client).unwrap();
    }
}

#[test]
fn curl_fetches_by_name_over_tls_with_the_hosts_resolver() {
    in_own_network(|| {
        let folder = folder_with(&[
            ("resolv.conf", "nameserver 127.0.0.53\n"),
            ("page", "hello"),
        ]);
        let here = folder.path();
        on_host(
            here,
            "mount --bind resolv.conf /etc/resolv.conf
            openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=site.test \
            -keyout key.pem -out site.pem",
        );
        let resolver = UdpSocket::bind("127.0.0.53:53").unwrap();
        thread::spawn(move || serve_names(&resolver, 100));
        let mut server = Command::new("openssl");
        server.args([
            "s_server", "-quiet", "-WWW", "-cert", "site.pem", "-key", "key.pem", "-accept",
        ]);
        let _server = Running::start(server.arg(format!("{FAR_V4}:443")).current_dir(here));
        wait_until("the server listens", || {
            std::net::TcpStream::connect((FAR_V4, 443)).ok()
        });

        let fetch = |guest: Guest, status| {
            let curl = [
                "curl",
                "-q",
                "-s",
                "--noproxy",
                "*",
                "--cacert",
                "site.pem",
                "https://site.test/page",
            ];
            run(guest.command(&curl).current_dir(here), b"")
                .expect(status)
                .text()
        };
        let bare = || {
            Guest::default()
                .option("--add", here)
                .option("--workdir", here)
        };
        assert_eq!(
            fetch(Guest::default().flag("--host").flag("--net"), 0),
            "hello"
        );
        assert_eq!(fetch(bare().flag("--net"), 0), "hello");
        assert_eq!(fetch(bare(), 6), "");
    });
}
