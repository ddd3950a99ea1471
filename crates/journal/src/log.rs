//! The log in front of SQLite. A commit is one `write` to it; a background thread moves the records on.
//!
//! It is a run of files `journal.N.log`, where N is the number of the file's first batch. A batch is its length (u32),
//! its CRC-32 (u32), and then its number (u64) and its records in postcard, with integers in little-endian order. The
//! layout of [`Record`] is therefore part of the journal's format: variants may only be added at the end.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ordergate_records::Record;

use super::dir::private_file;
use super::spare::Spare;

pub(super) const SEGMENT_BYTES: u64 = 8 << 20;
/// A batch's length and checksum.
const HEADER: usize = 8;
/// The write buffer is shrunk to this size after a larger batch.
const KEPT_BUFFER: usize = 256 << 10;
/// How much is read at a time, unless one batch is larger.
const READ_BYTES: u64 = 64 << 10;

fn path(dir: &Path, first: u64) -> PathBuf {
    dir.join(format!("journal.{first}.log"))
}

/// The first batch of each file, in order.
pub(super) fn segments(dir: &Path) -> io::Result<Vec<u64>> {
    let number =
        |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix("journal.")?.strip_suffix(".log")?.parse().ok();
    let mut firsts: Vec<u64> =
        fs::read_dir(dir)?.collect::<io::Result<Vec<_>>>()?.into_iter().filter_map(number).collect();
    firsts.sort_unstable();
    Ok(firsts)
}

pub(super) fn remove(dir: &Path, first: u64) -> io::Result<()> {
    fs::remove_file(path(dir, first))
}

pub(super) fn remove_all(dir: &Path) -> io::Result<()> {
    for first in segments(dir)? {
        remove(dir, first)?;
    }
    Ok(())
}

/// The last of the copies may end within a batch, as after a crash.
pub(super) fn copy_segments(dir: &Path, to: &Path) -> io::Result<()> {
    for first in segments(dir)? {
        fs::copy(path(dir, first), path(to, first))?;
        File::open(path(to, first))?.sync_all()?;
    }
    Ok(())
}

pub(super) struct Writer {
    dir: PathBuf,
    segment: Option<Segment>,
    pub last_batch: u64,
    buffer: Vec<u8>,
    pub spare: Spare,
}

/// The file in use.
struct Segment {
    file: File,
    /// How much of it holds whole batches.
    size: u64,
}

impl Writer {
    pub fn new(dir: &Path, last_batch: u64) -> Writer {
        Writer { dir: dir.to_owned(), segment: None, last_batch, buffer: Vec::new(), spare: Spare::new(dir) }
    }

    /// Goes on in the room that has been kept on the disk.
    pub fn use_spare(&mut self) -> io::Result<()> {
        let file = self.spare.take(&path(&self.dir, self.last_batch + 1))?;
        self.segment = Some(Segment { file, size: 0 });
        Ok(())
    }

    /// A write that fails part of the way is overwritten by the next, and fails its checksum until then.
    pub fn append(&mut self, records: &[Record]) -> io::Result<()> {
        let batch = self.last_batch + 1;
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.clear();
        buffer.extend_from_slice(&[0; HEADER]);
        buffer.extend_from_slice(&batch.to_le_bytes());
        let mut buffer = postcard::to_extend(records, buffer).map_err(io::Error::other)?;
        let length = u32::try_from(buffer.len() - HEADER).map_err(io::Error::other)?;
        let checksum = crc32fast::hash(&buffer[HEADER..]);
        buffer[..HEADER].copy_from_slice([length.to_le_bytes(), checksum.to_le_bytes()].as_flattened());
        let segment = match &mut self.segment {
            Some(segment) if segment.size < SEGMENT_BYTES => segment,
            full_or_none => full_or_none.insert(Segment { file: private_file(&path(&self.dir, batch))?, size: 0 }),
        };
        segment.file.write_all_at(&buffer, segment.size)?;
        segment.size += buffer.len() as u64;
        self.last_batch = batch;
        buffer.shrink_to(KEPT_BUFFER);
        self.buffer = buffer;
        Ok(())
    }
}

/// A place in the log.
#[derive(Clone, Copy)]
pub(super) struct Reader {
    segment: u64,
    offset: u64,
    pub last_batch: u64,
}

impl Reader {
    /// Just after this batch.
    pub fn after(last_batch: u64) -> Reader {
        Reader { segment: 0, offset: 0, last_batch }
    }

    /// The first batch of the file that it has come to.
    pub fn segment(&self) -> u64 {
        self.segment
    }

    /// Some more records. None at the end of the log, which is also where a batch is torn or missing.
    pub fn read(&mut self, dir: &Path) -> io::Result<Vec<Record>> {
        let mut records = Vec::new();
        while records.is_empty() {
            let Some(segment) = segments(dir)?.into_iter().rfind(|first| *first <= self.last_batch + 1) else { break };
            if segment != self.segment {
                self.segment = segment;
                self.offset = 0;
            }
            let start = self.offset;
            let bytes = read_from(&path(dir, segment), start)?;
            let mut rest = &bytes[..];
            while let Some(batch) = Batch::first_in(rest)
                && batch.number <= self.last_batch + 1
            {
                if batch.number > self.last_batch {
                    records.extend(postcard::from_bytes::<Vec<Record>>(batch.records).map_err(io::Error::other)?);
                    self.last_batch = batch.number;
                }
                rest = &rest[batch.size..];
                self.offset += batch.size as u64;
            }
            if self.offset == start {
                break;
            }
        }
        Ok(records)
    }
}

/// Reads [`READ_BYTES`] from `start` on, or the whole batch that begins there if that is longer.
fn read_from(path: &Path, start: u64) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    let left_in_file = file.metadata()?.len().saturating_sub(start);
    let mut bytes = Vec::with_capacity(left_in_file.min(READ_BYTES) as usize);
    file.seek(SeekFrom::Start(start))?;
    (&file).take(READ_BYTES).read_to_end(&mut bytes)?;
    if let Some(length) = bytes.first_chunk() {
        let first_batch = HEADER as u64 + u64::from(u32::from_le_bytes(*length));
        let missing = first_batch.saturating_sub(bytes.len() as u64);
        file.take(missing).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

struct Batch<'a> {
    number: u64,
    records: &'a [u8],
    /// With its header.
    size: usize,
}

impl Batch<'_> {
    /// `None` unless the bytes begin with a whole batch.
    fn first_in(bytes: &[u8]) -> Option<Batch<'_>> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
        if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
            return None;
        }
        let (number, records) = body.split_first_chunk()?;
        Some(Batch { number: u64::from_le_bytes(*number), records, size: HEADER + body.len() })
    }
}
