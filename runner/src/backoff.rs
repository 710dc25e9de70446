use std::time::Duration;

/// Pauses that double up to a ceiling. They are jittered, so that runners do not return all at once.
pub struct Backoff {
    next: Duration,
    ceiling: Duration,
}

impl Backoff {
    pub fn up_to(ceiling: Duration) -> Self {
        Self { next: ceiling.min(Duration::from_millis(50)), ceiling }
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        self.next = self.ceiling.min(self.next * 2);
    }
}
