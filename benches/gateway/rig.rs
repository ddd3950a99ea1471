//! The processes under test.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::strategy::Line;

pub fn wait_for<T>(mut condition: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(start.elapsed().as_secs() < 60, "the condition did not come true");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn percentile(samples: &[f64], percent: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * percent / 100.0).round() as usize]
}

pub fn micros(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1e6
}

/// A gateway's journal works up to a quarter of a second behind. That belongs to its own round, and not to the next.
pub fn settle() {
    std::thread::sleep(Duration::from_millis(400));
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    /// Of all its threads, in user and kernel mode.
    pub fn cpu_seconds(&self) -> f64 {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap().flatten();
        let nanos = tasks.filter_map(|task| {
            std::fs::read_to_string(task.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
        });
        nanos.sum::<u64>() as f64 / 1e9
    }

    /// One of the sizes in `/proc/PID/status`.
    pub fn megabytes(&self, key: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let kilobytes: f64 = status.split_once(key).unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        (kilobytes / 102.4).round() / 10.0
    }

    /// Resident megabytes, and open descriptors.
    pub fn footprint(&self) -> (f64, usize) {
        (self.megabytes("VmRSS:"), std::fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap().count())
    }
}

/// A gateway or a relay.
pub struct Server {
    pub process: Process,
    binary: PathBuf,
    folder: tempfile::TempDir,
}

/// `BINARY`, or else the one that `cargo bench` has built. That has the features of the test libraries too, so it is
/// not quite the one that users get.
pub fn binary() -> PathBuf {
    let path = std::env::var_os("BINARY").unwrap_or(env!("CARGO_BIN_EXE_ordergate").into());
    std::fs::canonicalize(path).expect("BINARY names no file")
}

/// The daemons that get a row in `latency` and `throughput`: [`binary`], and then those of `COMPARE`.
pub fn binaries() -> Vec<(String, PathBuf)> {
    // The mirror tells the daemons apart by these names, and the files may all be called `ordergate`.
    let named = |(path, number): (&str, u32)| {
        let path = std::fs::canonicalize(path).expect("COMPARE names no file");
        (format!("{}-{number}", path.file_name().unwrap().to_string_lossy()), path)
    };
    let others = std::env::var("COMPARE").unwrap_or_default();
    [("ordergate".to_owned(), binary())].into_iter().chain(others.split_whitespace().zip(2..).map(named)).collect()
}

pub fn folder() -> tempfile::TempDir {
    // On the disk of the build, since /tmp may be memory.
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn write_config(folder: &Path, accounts: &str) {
    let config = format!("socket = 'socket'\nstate_dir = 'state'\nmetrics = '127.0.0.1:0'\n{accounts}");
    std::fs::write(folder.join("og.toml"), config).unwrap();
}

impl Server {
    pub fn gateway(accounts: &str) -> Server {
        Server::start(binary(), accounts)
    }

    pub fn start(binary: PathBuf, accounts: &str) -> Server {
        let folder = folder();
        write_config(folder.path(), accounts);
        let server = Server { process: Self::launch(&binary, folder.path()), binary, folder };
        server.await_ready();
        server
    }

    fn launch(binary: &Path, folder: &Path) -> Process {
        Process(
            Command::new(binary)
                .args(["run", "-c", "og.toml"])
                .current_dir(folder)
                .env_clear()
                .env("ORDERGATE_LOG", "error")
                .spawn()
                .unwrap(),
        )
    }

    pub fn reload(&self, accounts: &str) {
        write_config(self.folder.path(), accounts);
        let mut line = self.connect();
        line.send("{\"op\":\"hello\"}\n{\"id\":1,\"op\":\"reload\"}");
        line.until(r#"{"id":1,"#);
    }

    /// Kills it. Returns the milliseconds until a new one answers, and until that is ready.
    pub fn restart(&mut self) -> (f64, f64) {
        self.process.0.kill().and_then(|()| self.process.0.wait()).unwrap();
        let start = Instant::now();
        self.process = Self::launch(&self.binary, self.folder.path());
        self.status();
        let answered = micros(start) / 1000.0;
        self.await_ready();
        (answered, micros(start) / 1000.0)
    }

    pub fn relay(urls: &[String]) -> Server {
        let binary = std::env::current_exe().unwrap();
        let folder = folder();
        let process = Process(
            Command::new(&binary).args(["relay", "socket"]).args(urls).current_dir(folder.path()).spawn().unwrap(),
        );
        Server { process, binary, folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn connect(&self) -> Line {
        Line::new(wait_for(|| UnixStream::connect(self.path("socket")).ok()))
    }

    pub fn status(&self) -> Value {
        let mut line = self.connect();
        line.send(r#"{"op":"status"}"#);
        serde_json::from_str(line.next()).unwrap()
    }

    /// Whether every connection is up, and every market takes orders.
    pub fn is_ready(&self) -> bool {
        let all = |of: &Value, state: &str| of.as_object().unwrap().values().all(|one| one["state"] == state);
        let ready = |account: &Value| {
            account["state"] == "ready" && all(&account["connections"], "up") && all(&account["markets"], "trading")
        };
        let status = self.status();
        status["accounts"].as_object().is_some_and(|accounts| !accounts.is_empty() && accounts.values().all(ready))
    }

    pub fn await_ready(&self) {
        wait_for(|| self.is_ready().then_some(()));
    }

    pub fn strategy(&self, name: &str) -> Line {
        let mut line = self.connect();
        line.send(&format!(r#"{{"op":"hello","strategy":"{name}"}}"#));
        line.until("\"event\"");
        line
    }
}
