pub mod apply;
mod archive;
pub mod check;
pub mod modules;
pub mod site;
