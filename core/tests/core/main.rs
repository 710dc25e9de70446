mod breaks;
mod conditions;
mod environments;
mod expansion;
mod formats;
mod git_formats;
mod language;
mod masking;
mod migration_layouts;
mod overview;
mod patterns;
mod properties;
mod retention;
mod schedules;
mod scheduling;
mod settings;
mod simulation;
mod sql_lexer;
mod variables;
mod warnings;

use pipeline_core::dag::Plan;

fn plan(yaml: &str) -> Plan {
    let definition = pipeline_core::language::parse("shop.yml", "shop", yaml.as_bytes());
    Plan::new(definition.unwrap_or_else(|problems| panic!("{problems}"))).unwrap()
}
