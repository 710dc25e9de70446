use std::time::Duration;

use backon::ExponentialBuilder;

/// Pauses that double up to a ceiling. They are jittered, so that runners do not return all at once.
pub fn up_to(ceiling: Duration) -> ExponentialBuilder {
    // Jitter can double a pause.
    let longest = ceiling / 2;
    let first = longest.min(Duration::from_millis(25));
    ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest).with_jitter().without_max_times()
}
