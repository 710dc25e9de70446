//! The time. `core` never reads the clock, so services pass it this.

pub fn now() -> pipeline_core::time::Timestamp {
    std::time::SystemTime::now().into()
}
