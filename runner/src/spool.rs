//! An attempt's log. It is masked, written to disk and shipped from there, so a slow or absent
//! server neither holds the steps up nor loses a byte.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use pipeline_core::formats::log::{self, Kind, Recorder};
use pipeline_core::mask::Masker;
use pipeline_core::protocol::{MAX_LOG_CHUNK, can_be_log_tail};
use tokio::sync::watch;

use crate::halt::Halt;
use crate::lease_guard::LeaseGuard;

/// Output is gathered for this long, so that a talkative step does not cost a call per line.
const GATHER: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
struct Progress {
    size: u64,
    closed: bool,
}

/// Steps can add secrets to it while the log is being written.
#[derive(Clone)]
pub struct SharedMasker(Arc<Mutex<Masker>>);

impl SharedMasker {
    pub fn new(masker: Masker) -> Self {
        Self(Arc::new(Mutex::new(masker)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Masker> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Spool {
    file: File,
    masker: SharedMasker,
    masked: Vec<u8>,
    recorder: Recorder,
    records: Vec<u8>,
    limit: u64,
    /// Why nothing more can be written. Half a record may lie past `size`, and is never shipped.
    broken: Option<Halt>,
    is_cut: bool,
    fails_at_limit: bool,
    progress: watch::Sender<Progress>,
}

pub struct Shipper {
    file: File,
    progress: watch::Receiver<Progress>,
}

impl Spool {
    pub fn create(path: &Path, limit: u64, masker: SharedMasker) -> io::Result<(Self, Shipper)> {
        let (progress, watched) = watch::channel(Progress::default());
        let file = File::create(path)?;
        let spool = Self {
            file,
            masker,
            masked: Vec::new(),
            recorder: Recorder::default(),
            records: Vec::new(),
            limit,
            broken: None,
            is_cut: false,
            fails_at_limit: true,
            progress,
        };
        Ok((spool, Shipper { file: File::open(path)?, progress: watched }))
    }

    /// Past the limit, output is dropped and the log says so.
    pub fn output(&mut self, bytes: &[u8]) -> Result<(), Halt> {
        if !self.is_cut {
            if self.masker.lock().has_secrets() {
                self.masker.lock().push(bytes, &mut self.masked);
                self.record_masked();
            } else {
                self.recorder.output(SystemTime::now().into(), bytes, &mut self.records);
            }
            let room = self.limit.saturating_sub(self.progress.borrow().size);
            if self.records.len() as u64 <= room {
                return self.write();
            }
            self.records.truncate(log::whole_records(&self.records[..room as usize]));
            self.is_cut = true;
            self.note("The log is cut here: it has reached its limit")?;
        }
        if !self.fails_at_limit {
            return Ok(());
        }
        Err(Halt::failed(format!("the log passed the limit of {} (limits.log_size)", bytesize::ByteSize(self.limit))))
    }

    /// For an attempt that has failed already, so that a full log does not stop the steps that clean up.
    pub fn stop_failing_at_limit(&mut self) {
        self.fails_at_limit = false;
    }

    pub fn step(&mut self, title: &str) -> Result<(), Halt> {
        self.remark(Kind::Step, title)
    }

    pub fn note(&mut self, text: &str) -> Result<(), Halt> {
        self.remark(Kind::Note, text)
    }

    fn remark(&mut self, kind: Kind, text: &str) -> Result<(), Halt> {
        self.recorder.remark(SystemTime::now().into(), kind, &self.masker.lock().text(text), &mut self.records);
        self.write()
    }

    /// Writes what the masker has held back. Call it when a step has ended.
    pub fn end_output(&mut self) -> Result<(), Halt> {
        if !self.is_cut {
            self.masker.lock().flush(&mut self.masked);
            self.record_masked();
        }
        self.write()
    }

    pub fn masker(&self) -> SharedMasker {
        self.masker.clone()
    }

    /// For whatever else leaves the runner.
    pub fn mask(&self, text: &str) -> String {
        self.masker.lock().text(text)
    }

    fn record_masked(&mut self) {
        self.recorder.output(SystemTime::now().into(), &self.masked, &mut self.records);
        self.masked.clear();
    }

    fn write(&mut self) -> Result<(), Halt> {
        if self.broken.is_none() {
            match self.file.write_all(&self.records) {
                Ok(()) => self.progress.send_modify(|progress| progress.size += self.records.len() as u64),
                Err(error) => self.broken = Some(Halt::cannot("write the log")(error)),
            }
        }
        self.records.clear();
        self.broken.clone().map_or(Ok(()), Err)
    }

    /// Returns the size of the whole log.
    pub fn close(self) -> u64 {
        self.progress.send_modify(|progress| progress.closed = true);
        self.progress.borrow().size
    }
}

impl Shipper {
    /// Returns once the spool is closed and the server holds all of it but the tail that is returned.
    pub async fn ship(mut self, lease: &LeaseGuard<'_>) -> Result<String, Halt> {
        let mut shipped = 0;
        loop {
            let _ = self.progress.wait_for(|progress| progress.closed || progress.size > shipped).await;
            let largest = lease.calls.max_body().min(MAX_LOG_CHUNK as u64);
            let is_due = |progress: &Progress| progress.closed || progress.size - shipped >= largest;
            let _ = tokio::time::timeout(GATHER, self.progress.wait_for(is_due)).await;
            let Progress { size, closed } = *self.progress.borrow();
            if size == shipped {
                return Ok(String::new());
            }
            let mut chunk = vec![0; (size - shipped).min(largest) as usize];
            self.file.read_exact_at(&mut chunk, shipped).map_err(Halt::cannot("read its spool"))?;
            if closed && let Some(tail) = str::from_utf8(&chunk).ok().filter(|tail| can_be_log_tail(tail)) {
                return Ok(tail.into());
            }
            match log::whole_records(&chunk) {
                0 => return Err(Halt::Errored("something has written over the runner's spool".into())),
                whole => chunk.truncate(whole),
            }
            let chunk = Bytes::from(chunk);
            let sent = lease.retry(|| lease.calls.append_log(lease.attempt, shipped, chunk.clone())).await;
            sent.map_err(Halt::call_failed("deliver the log"))?;
            shipped += chunk.len() as u64;
        }
    }
}
