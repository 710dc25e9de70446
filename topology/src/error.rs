/// Why the instances of a topology cannot be deployed as they are.
#[derive(Debug, thiserror::Error)]
pub enum TopologyError {
    #[error("`{0}` has no parent")]
    NoParent(String),
    #[error("a topology has at most {limit} instances")]
    TooManyInstances { limit: usize },
    #[error("{path}: there is no installer `{installer}`")]
    NoInstaller { path: String, installer: String },
    #[error("{path} has no value for {names}; give the graph a default")]
    MissingValues { path: String, names: String },
    #[error("no port is left for `{name}` of {path}")]
    NoPortLeft { path: String, name: String },
}
