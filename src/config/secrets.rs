//! Keys, secrets and passwords: where they are looked for, and the copies that a service reads them from.
//!
//! No error here quotes a value: it may be the secret itself, pasted under the wrong key.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use secrecy::SecretString;

use super::Context;
use super::file::read_text;

/// What a config says of one secret. Exactly one of them is to be given.
pub(super) struct Sources {
    pub text: Option<String>,
    pub variable: Option<String>,
    pub file: Option<PathBuf>,
}

impl Sources {
    pub fn is_empty(&self) -> bool {
        self.text.is_none() && self.variable.is_none() && self.file.is_none()
    }
}

/// Only a key that is `local`, as a bot's or that of an account on loopback, may stand in the config itself.
pub(super) fn read(key: &str, sources: Sources, local: bool, context: &Context) -> Result<SecretString, String> {
    let text = match (sources.text, sources.variable, sources.file) {
        (Some(text), None, None) if local => text,
        (Some(_), None, None) => {
            return Err(format!(
                "{key}: only an account on loopback may have it in the config; use `{key}_env` or `{key}_file`"
            ));
        }
        (None, Some(_), None) | (None, None, Some(_)) if !context.secrets => "unread".into(),
        (None, Some(variable), None) => from_variable(&variable, context).map_err(|why| format!("{key}_env: {why}"))?,
        (None, None, Some(path)) => from_file(&path, context).map_err(|why| format!("{key}_file: {why}"))?,
        _ => return Err(format!("{key}: give exactly one of `{key}_env` and `{key}_file`")),
    };
    // A variable that was filled from a file has that file's byte-order mark.
    let text = text.trim_start_matches('\u{feff}').trim();
    match flaw(key, text) {
        Some(flaw) => Err(format!("{key}: {flaw}")),
        None => Ok(text.into()),
    }
}

/// What shows that the text is more, or less, than the secret.
fn flaw(key: &str, text: &str) -> Option<&'static str> {
    if text.is_empty() {
        return Some("it is empty");
    }
    if key.contains("password") || (key == "api_secret" && text.starts_with("-----BEGIN")) {
        return None;
    }
    let label = text.split_once(['=', ':']).filter(|(_, value)| !value.trim_matches('=').is_empty());
    let label = label.map(|(label, _)| label.to_ascii_lowercase()).unwrap_or_default();
    if label.contains("key") || label.contains("secret") {
        Some("it is written as NAME=value; leave only the value")
    } else if text.starts_with(['"', '\'', '`']) || text.ends_with(['"', '\'', '`']) {
        Some("it is in quotes; leave only what is between them")
    } else if !text.bytes().all(|b| b.is_ascii_graphic()) {
        Some("it holds spaces, several lines or characters outside ASCII")
    } else {
        None
    }
}

fn from_variable(variable: &str, context: &Context) -> Result<String, String> {
    if let Some(text) = context.env.get(variable) {
        return Ok(text.clone());
    }
    let is_plain = variable.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
    let has = |kind: fn(&u8) -> bool| variable.as_bytes().iter().any(kind);
    let has_lower = has(u8::is_ascii_lowercase);
    let has_upper = has(u8::is_ascii_uppercase);
    let is_name =
        if variable.contains('_') { !(has_lower && has_upper) } else { !has_lower && !has(u8::is_ascii_digit) };
    Err(format!("the variable {} is not set", if is_plain && is_name { variable } else { "that it names" }))
}

/// A service reads a copy: systemd's credential, or else the one that [`stage`] made.
pub(super) fn from_file(path: &Path, context: &Context) -> Result<String, String> {
    let original = context.path(path).map_err(|_| "a leading `~` or `$` cannot be expanded; write the whole path")?;
    let folder = |variable| context.env.get(variable).map(Path::new);
    let credential = folder("CREDENTIALS_DIRECTORY").map(|folder| folder.join(path)).filter(|copy| *copy != original);
    let staged = folder("ORDERGATE_KEYS_DIR").map(|folder| folder.join(copy_name(path)));
    let [credential, staged] = [credential, staged].map(|copy| copy.filter(|copy| copy.exists()));
    let Some(first) = credential.as_ref().or(staged.as_ref()) else {
        // Only a name that is a file's is known to be no secret.
        return match fs::metadata(&original) {
            Ok(_) => read_text(&original),
            Err(error) if path.is_absolute() => Err(format!("cannot read the file that it names: {error}")),
            Err(error) => Err(format!("cannot read the file that it names, from the config's folder: {error}")),
        };
    };
    let Some(last_read) = context.last_read else { return read_text(first) };
    let refuse = |problem| Err(format!("{} {problem}; use `systemctl reload ordergate`", original.display()));
    let Some(original_changed) = changed(&original) else {
        // The daemon cannot look at the file, so only a copy that was made for this reload is known to be current.
        if credential.is_none() && changed(first) < Some(last_read) {
            return refuse("is out of the service's sight, and may have changed");
        }
        return read_text(first);
    };
    match credential.iter().chain(&staged).find(|copy| changed(copy) >= Some(original_changed)) {
        Some(copy) => read_text(copy),
        None => refuse("has changed since systemd copied it for the service"),
    }
}

/// The time of the last change counts, since a file that is moved into place keeps its time of writing.
fn changed(path: &Path) -> Option<SystemTime> {
    let data = fs::metadata(path).ok()?;
    Some(UNIX_EPOCH + Duration::new(data.ctime().try_into().ok()?, data.ctime_nsec().try_into().ok()?))
}

fn copy_name(path: &Path) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, path.as_os_str().as_encoded_bytes()))
}

/// Copies the files into `folder`, where only `owner` can read them and only the caller can change them. Other copies
/// there are removed.
pub(super) fn stage(files: &[PathBuf], context: &Context, folder: &Path, owner: u32) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o711).create(folder)?;
    fs::set_permissions(folder, Permissions::from_mode(0o711))?;
    let mut names = Vec::new();
    for file in files {
        // It may be one of systemd's credentials. If not, the daemon says what is wrong.
        let Ok(text) = context.path(file).and_then(|path| read_text(&path)) else { continue };
        let name = copy_name(file);
        let draft = folder.join("draft");
        let _ = fs::remove_file(&draft);
        let mut copy = File::options().write(true).create_new(true).mode(0o400).open(&draft)?;
        copy.write_all(text.as_bytes())?;
        std::os::unix::fs::fchown(&copy, Some(owner), None)?;
        fs::rename(&draft, folder.join(&name))?;
        names.push(name);
    }
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let is_copy = name.len() == 64 && name.bytes().all(|b| b.is_ascii_hexdigit());
        if is_copy && !names.contains(&name) {
            fs::remove_file(folder.join(name))?;
        }
    }
    Ok(())
}
