//! "Bring your own nodes": hosts that exist, listed in a YAML file.

use pipeline_core::definition::built_in::Shape;
use pipeline_core::language;
use serde_json::Value;

use super::templates::Template;
use super::{Reading, read_file};
use crate::error::Result;
use crate::recipe::{Group, Recipe};

const KEY: &str = "jclouds.byon.endpoint";

/// Returns one template for each host. Each takes the next nodes that are free and have its tags.
pub fn assign(reading: &mut Reading<'_>, templates: Vec<Template>, recipe: &mut Recipe) -> Result<Vec<Template>> {
    let Some(mut free) = load(reading)? else { return Ok(templates) };
    let text = |node: &Value, key: &str| {
        node.get(key).filter(|it| !it.is_null()).map(|it| it.as_str().map_or_else(|| it.to_string(), String::from))
    };
    let mut assigned = Vec::new();
    for template in templates.iter().flat_map(|template| std::iter::repeat_n(template, template.group.count())) {
        let has_tags = |node: &Value| {
            template
                .tags
                .iter()
                .all(|tag| node["tags"].as_array().is_some_and(|tags| tags.contains(&tag.as_str().into())))
        };
        let Some(node) = free.iter().position(has_tags).map(|index| free.remove(index)) else {
            reading.problem(
                KEY,
                format!("the list has too few nodes for `{}`", template.roles.join("+")),
                "add nodes, or lower the count",
            );
            break;
        };
        let key = text(&node, "credential").filter(|it| it.contains("PRIVATE KEY"));
        let key = key.or_else(|| Some(reading.path(&text(&node, "credential_url")?).display().to_string()));
        if (key.is_none() && node.get("credential").is_some()) || node.get("sudo_password").is_some() {
            reading.lacks(
                "setting",
                "a node's password",
                "log in with a key, and allow sudo without a password",
                false,
            );
        }
        recipe.private_key = recipe.private_key.take().or(key.map(Into::into));
        let group = Group {
            count: Some(1),
            min: None,
            address: text(&node, "hostname"),
            ssh_port: text(&node, "login_port").and_then(|port| port.parse().ok()),
            user: text(&node, "username"),
            host_key: text(&node, "host_key"),
            ..template.group.clone()
        };
        let mut one = template.clone();
        one.group = group;
        assigned.push(one);
    }
    let usual =
        reading.properties.text("whirr.private-key-file").map(|file| reading.path(&file)).filter(|file| file.exists());
    recipe.private_key = recipe.private_key.take().or(usual.map(|file| file.display().to_string().into()));
    Ok(assigned)
}

fn load(reading: &mut Reading<'_>) -> Result<Option<Vec<Value>>> {
    let Some(written) = reading.properties.text(KEY) else {
        reading.problem(
            "whirr.provider",
            format!("the file has no `{KEY}`"),
            "point it at the list of nodes: `file:///…/nodes.yaml`",
        );
        return Ok(None);
    };
    // Whirr's own recipes name the list from the folder that Whirr is unpacked in. It lies beside them.
    let named = reading.path(&written);
    let beside = reading.file.with_file_name(named.file_name().unwrap_or_default());
    let path = if !named.exists() && beside.is_file() { beside } else { named };
    match read_file(&path) {
        Ok(bytes) => {
            let list = language::parse_data(
                &path.display().to_string(),
                Shape::Fields(&[("nodes", Shape::List(&Shape::Map(&Shape::Data)))], &["nodes"]),
                &bytes,
            )?;
            Ok(list["nodes"].as_array().cloned())
        }
        Err(error) => {
            reading.problem(KEY, format!("cannot read {}: {error}", path.display()), "give a `file://` URL or a path");
            Ok(None)
        }
    }
}
