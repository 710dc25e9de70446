//! Paths within a repository, as text.

/// One spelling for `./db/`, `db/.` and `db`.
pub fn folder_name(path: &str) -> String {
    let parts: Vec<&str> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    format!("{}{}", if path.starts_with('/') { "/" } else { "" }, parts.join("/"))
}

/// From the top, for a path from the folder. `None` if it leads above the top.
pub fn path_within(folder: &str, path: &str) -> Option<String> {
    let mut parts: Vec<&str> = Vec::new();
    for part in folder.split('/').chain(path.split('/')).filter(|part| !matches!(*part, "" | ".")) {
        if part == ".." { parts.truncate(parts.len().checked_sub(1)?) } else { parts.push(part) }
    }
    let whole = if parts.is_empty() { ".".into() } else { parts.join("/") };
    (!path.starts_with('/')).then(|| whole + if path.ends_with('/') { "/" } else { "" })
}
