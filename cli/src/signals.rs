//! SIGINT and SIGTERM, which mean the same here: first a request, then an order.

use pipeline_runner::Signals;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

pub struct Interrupts([Signal; 2]);

impl Interrupts {
    pub fn listen() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }

    /// The first asks a step to stop. The second ends the process, in the midst of its cleaning up.
    pub fn into_stop(mut self) -> CancellationToken {
        let stop = CancellationToken::new();
        let sender = stop.clone();
        tokio::spawn(async move {
            self.next().await;
            sender.cancel();
            self.next().await;
            std::process::exit(crate::failure::NOT_PASSED.into());
        });
        stop
    }

    /// The first drains a runner, and the second stops its stages.
    pub fn into_signals(mut self) -> Signals {
        let signals = Signals::default();
        let sender = signals.clone();
        tokio::spawn(async move {
            self.next().await;
            tracing::info!("stopping once the stages that run here have ended; signal again to stop them");
            sender.drain.cancel();
            self.next().await;
            sender.abort.cancel();
        });
        signals
    }
}
