//! Gets the listening socket: from systemd, or by binding it.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

/// The connections that may wait to be accepted.
const BACKLOG: u32 = 1024;

/// Removes the socket file when dropped, if it is ours.
pub(crate) struct SocketFile(Option<PathBuf>);

impl Drop for SocketFile {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            let _ = fs::remove_file(path);
        }
    }
}

pub(crate) fn listen(path: &Path, passed: Option<UnixListener>) -> anyhow::Result<(UnixListener, SocketFile)> {
    let (listener, file) = match passed {
        Some(listener) => (listener, SocketFile(None)),
        None => (
            bind(path).with_context(|| format!("cannot listen on {}", path.display()))?,
            SocketFile(Some(path.to_owned())),
        ),
    };
    listener.set_nonblocking(true)?;
    Ok((listener, file))
}

fn bind(path: &Path) -> anyhow::Result<UnixListener> {
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => bail!("it exists and is not a socket"),
        Ok(_) => match UnixStream::connect(path) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) => return Err(error.into()),
            Ok(_) => bail!("another process is listening there"),
        },
        Err(_) => path.parent().filter(|folder| !folder.as_os_str().is_empty()).map_or(Ok(()), fs::create_dir_all)?,
    }
    // Nobody can connect between the bind and the listen, so the mode is set there, whatever the umask.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    Ok(socket.listen(BACKLOG)?.into_std()?)
}
