//! The Ruby programs that run Puppet, each file with its name.

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!($name))),*] };
}

pub const SHARED: [(&str, &str); 5] =
    files!("environment.rb", "expectations.rb", "eyaml.rb", "packages.rb", "secrets.rb");

pub const APPLY: [(&str, &str); 2] = files!("apply.rb", "apply_report.rb");

pub const COMPILE: [(&str, &str); 9] = files!(
    "catalog.rb",
    "compile.rb",
    "debian-12.json",
    "facter.rb",
    "facts.rb",
    "findings.rb",
    "graph.rb",
    "resources.rb",
    "targets.rb"
);
