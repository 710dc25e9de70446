//! Spreads many small file operations over a few threads.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

const MAX_THREADS: usize = 4;

/// Below this many files, starting a thread costs more than it saves.
const MIN_FILES: usize = 200;

pub static THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS));

/// The results are in no particular order. `files` is how many files the work touches in all.
pub fn map<T: Sync, R: Send>(
    items: &[T],
    files: usize,
    work: impl Fn(&T) -> io::Result<R> + Sync,
) -> io::Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let share = || std::iter::from_fn(|| items.get(next.fetch_add(1, Ordering::Relaxed))).map(&work).collect();
    let helpers = if files < MIN_FILES { 0 } else { THREADS.min(items.len()).saturating_sub(1) };
    std::thread::scope(|scope| {
        let helpers = Vec::from_iter((0..helpers).flat_map(|_| std::thread::Builder::new().spawn_scoped(scope, share)));
        let own: io::Result<Vec<R>> = share();
        let mut results = own?;
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(results)
    })
}
