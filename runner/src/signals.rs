use tokio_util::sync::CancellationToken;

/// How the runner is told to stop.
#[derive(Clone, Default)]
pub struct Signals {
    /// Take no more work, and return once the running stages have ended.
    pub drain: CancellationToken,
    /// Also stop those stages.
    pub abort: CancellationToken,
}
