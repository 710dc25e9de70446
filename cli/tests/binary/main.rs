//! Tests of the real binary: servers and runners as separate processes, on loopback.

mod access;
mod artifacts;
mod browser;
mod chaos;
mod commands;
mod ec2;
mod examples;
mod faults;
mod features;
mod fleets;
mod harness;
mod hooks;
mod limits;
mod local_run;
mod pages;
mod puppet_apply;
mod puppet_check;
mod pushes;
mod runs;
mod schedules;
mod secrets;
mod sources;
mod statuses;
mod upstream;
mod whirr;
