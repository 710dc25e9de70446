//! Tests of the real binary: servers and runners as separate processes, on loopback.

mod artifacts;
mod browser;
mod commands;
mod examples;
mod harness;
mod local_run;
mod pages;
mod runs;
mod sources;
