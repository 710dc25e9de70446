//! Lists the files of `migrations/`, so that `database/migrations.rs` can embed them.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../migrations");
    let mut code = String::new();
    for database in ["sqlite", "postgres"] {
        writeln!(code, "const {}: &[(i64, &str, &str)] = &[", database.to_uppercase())?;
        let folder = fs::read_dir(format!("../migrations/{database}"))?;
        let mut names = folder.map(|entry| Ok(entry?.file_name())).collect::<std::io::Result<Vec<_>>>()?;
        names.sort();
        for name in names {
            let name = name.to_string_lossy();
            let Some(stem) = name.strip_suffix(".sql") else { continue };
            let misnamed = || format!("migrations/{database}/{name} must be named NUMBER_DESCRIPTION.sql");
            let (version, description) = stem.split_once('_').ok_or_else(misnamed)?;
            let version: i64 = version.parse().map_err(|_| misnamed())?;
            let description = description.replace('_', " ");
            let path = format!("/../migrations/{database}/{name}");
            let sql = format!("include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {path:?}))");
            writeln!(code, "    ({version}, {description:?}, {sql}),")?;
        }
        writeln!(code, "];")?;
    }
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("migrations.rs"), code)?)
}
