//! Packs the binary's relocations, which every process reads as it starts: that saves each 2 MiB.

use std::env::var;
use std::process::Command;

/// The first glibc that can load such a binary.
const SINCE: [u32; 2] = [2, 36];

fn glibc() -> Option<Vec<u32>> {
    let said = Command::new("getconf").arg("GNU_LIBC_VERSION").output().ok()?.stdout;
    str::from_utf8(&said).ok()?.trim().strip_prefix("glibc ")?.split('.').map(|part| part.parse().ok()).collect()
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if var("HOST") == var("TARGET") && glibc().is_some_and(|version| *version >= SINCE[..]) {
        println!("cargo::rustc-link-arg-bins=-Wl,-z,pack-relative-relocs");
    }
}
