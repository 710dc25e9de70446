//! Tests of the real binary: servers and runners as separate processes, on loopback.

mod access;
mod artifacts;
mod browser;
mod chaos;
mod commands;
mod examples;
mod faults;
mod harness;
mod limits;
mod local_run;
mod pages;
mod runs;
mod secrets;
mod sources;
