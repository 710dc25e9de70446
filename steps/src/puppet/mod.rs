pub mod apply;
pub mod check;
pub mod modules;
pub mod site;

pub(crate) const INSTALL: &str = include_str!("install.sh");
