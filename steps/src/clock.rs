pub fn now() -> pipeline_core::time::Timestamp {
    std::time::SystemTime::now().into()
}
