//! Instance templates, and the keys that refer to them.

use pipeline_core::definition::built_in::MAX_HOSTS;
use pipeline_core::text::wording::{shortened, suggest};

use super::Reading;
use crate::recipe::{Group, Recipe};
use crate::site::is_class_name;

const KEY: &str = "whirr.instance-templates";
/// Despite its name, the percentage that must succeed.
const PERCENT: &str = "whirr.instance-templates-max-percent-failures";
const MINIMUM: &str = "whirr.instance-templates-minimum-number-of-instances";
const RULES: &str = "whirr.firewall-rules.";

#[derive(Clone)]
pub struct Template {
    /// `a+b`, by which other keys name it.
    name: String,
    /// As written, without repeats.
    pub roles: Vec<String>,
    pub group: Group,
    /// For hosts that exist: tags that each must have.
    pub tags: Vec<String>,
}

/// Each item of such a key is a number, a space, and a template's name.
fn numbered(reading: &mut Reading<'_>, key: &str, most: usize) -> Vec<(usize, String)> {
    let mut items = Vec::new();
    for item in reading.properties.list(key) {
        match item.split_whitespace().collect::<Vec<_>>()[..] {
            [number, name] if let Some(number) = number.parse().ok().filter(|number| *number <= most) => {
                items.push((number, name.into()))
            }
            _ => reading.problem(
                key,
                format!("`{}` is not a number up to {most} and roles", shortened(&item)),
                "write it like `2 puppet:apache+puppet:ntp`",
            ),
        }
    }
    items
}

pub fn ports(reading: &mut Reading<'_>, key: &str) -> Vec<u16> {
    let mut ports = Vec::new();
    for item in reading.properties.list(key) {
        match item.parse() {
            Ok(port @ 1..) => ports.push(port),
            _ => reading.problem(
                key,
                format!("`{}` is not a port", shortened(&item)),
                "give single TCP ports; write a `:` in a key as `\\:`",
            ),
        }
    }
    ports
}

pub fn read(reading: &mut Reading<'_>, recipe: &Recipe) -> Vec<Template> {
    if reading.properties.list(KEY).is_empty() {
        reading.problem(
            KEY,
            format!("the file has no `{KEY}`"),
            "add one, such as `whirr.instance-templates=1 puppet:apache`",
        );
    }
    let counted = numbered(reading, KEY, MAX_HOSTS as usize);
    if counted.iter().map(|(count, _)| count).sum::<usize>() > MAX_HOSTS as usize {
        reading.problem(KEY, format!("a fleet has at most {MAX_HOSTS} hosts"), "split it into several");
        return Vec::new();
    }
    let mut templates: Vec<Template> =
        counted.into_iter().map(|(count, name)| template(reading, recipe, count, name)).collect();
    let names: Vec<String> = templates.iter().map(|template| template.name.clone()).collect();
    let check_name = |reading: &mut Reading<'_>, key: &str, name: &str| {
        if !names.iter().any(|known| known == name) {
            reading.problem(
                key,
                format!("there is no template `{}`", shortened(name)),
                &suggest(name, "templates", names.iter().map(String::as_str)),
            );
        }
    };

    for (key, most) in [(PERCENT, 100), (MINIMUM, MAX_HOSTS as usize)] {
        for (number, name) in numbered(reading, key, most) {
            check_name(reading, key, &name);
            for Template { group, .. } in templates.iter_mut().filter(|template| template.name == name) {
                let least = if key == PERCENT { (group.count() * number).div_ceil(100) } else { number };
                group.min = group.min.max(Some(least));
            }
        }
    }
    let own_keys: Vec<(String, String)> =
        reading.properties.under("whirr.templates.").map(|(key, rest)| (key.into(), rest.into())).collect();
    for (key, rest) in own_keys {
        let (name, setting) = rest.rsplit_once('.').unwrap_or((&rest, ""));
        check_name(reading, &key, name);
        if !matches!(setting, "image-id" | "hardware-id") {
            reading.lacks("setting", &key, "a template takes `image-id` and `hardware-id`", false);
        }
    }
    let rules: Vec<(String, String)> =
        reading.properties.under(RULES).map(|(key, role)| (key.into(), role.into())).collect();
    for (key, role) in rules {
        let ports = ports(reading, &key);
        templates
            .iter_mut()
            .filter(|template| template.roles.contains(&role))
            .for_each(|template| template.group.ports.extend(&ports));
    }
    templates
}

fn template(reading: &mut Reading<'_>, recipe: &Recipe, count: usize, name: String) -> Template {
    let mut roles: Vec<String> = Vec::new();
    let mut classes = Vec::new();
    for role in name.split('+') {
        if roles.iter().any(|earlier| earlier == role) {
            continue;
        }
        match role.strip_prefix("puppet:") {
            Some(class) if is_class_name(class) => classes.push(class.to_owned()),
            None if role == "puppet-install" => {}
            None if !role.is_empty() => {
                reading.lacks("role", role, "only `puppet:CLASS` and `puppet-install` are run", true)
            }
            _ => reading.problem(
                KEY,
                format!("`{}` names no Puppet class", shortened(role)),
                "write `puppet:module` or `puppet:module::class`",
            ),
        }
        roles.push(role.into());
    }

    let setting = |which: &str| {
        reading
            .properties
            .text(&format!("whirr.templates.{name}.{which}"))
            .or(reading.properties.text(&format!("whirr.{which}")))
    };
    let image =
        setting("image-id").map(|image| image.split_once("/ami-").map_or(image.clone(), |(_, id)| format!("ami-{id}")));
    let hardware = setting("hardware-id");
    let is_byon = recipe.adopts_hosts();
    let tags = hardware.iter().filter(|_| is_byon).flat_map(|tags| tags.split_whitespace()).map(String::from).collect();
    // The step's own `image` and `type` win over the file's.
    let image = image.filter(|_| recipe.image.is_none());
    let machine_type = hardware.filter(|_| !is_byon && recipe.machine_type.is_none());
    Template {
        name,
        roles,
        tags,
        group: Group { count: Some(count), roles: classes, image, machine_type, ..Group::default() },
    }
}
