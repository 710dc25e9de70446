//! Spreads many small file operations over a few threads.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

const MAX_THREADS: usize = 4;

/// Below this many files, starting a thread costs more than it saves.
const MIN_FILES: usize = 200;

/// How many threads share one piece of work.
pub static THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS));

/// The results are in the order of the items. `files` is how many files the work touches in all.
pub fn map<T: Sync, R: Send>(
    items: &[T],
    files: usize,
    work: impl Fn(&T) -> io::Result<R> + Sync,
) -> io::Result<Vec<R>> {
    let next = AtomicUsize::new(0);
    let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|position| *position < items.len());
    let share = || std::iter::from_fn(take).map(|position| Ok((position, work(&items[position])?))).collect();
    let helpers = if files < MIN_FILES { 0 } else { THREADS.min(items.len()).saturating_sub(1) };
    std::thread::scope(|scope| {
        let helpers = Vec::from_iter((0..helpers).flat_map(|_| std::thread::Builder::new().spawn_scoped(scope, share)));
        let own: io::Result<Vec<(usize, R)>> = share();
        let mut results = own?;
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        results.sort_by_key(|(position, _)| *position);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    })
}
