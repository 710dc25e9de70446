//! A stage's `image` and `services`.

use std::time::Duration;

use super::grammar::{self, ImageKey, Key, ServiceKey, StageKey};
use super::reader::{Fields, Reader, items};
use super::variables::{check_placeholders, withhold};
use super::yaml::{Entry, Node, Value};
use crate::definition::Stage;
use crate::definition::container::{Container, Image, Service};
use crate::names::is_image_name;
use crate::text::placeholders::{self, Unclosed};
use crate::text::wording::shortened;

const MAX_SERVICES: usize = 16;

/// The engine takes no less.
const MIN_MEMORY: u64 = 6 << 20;

/// Also gives the stage the secrets that pulling needs.
pub fn read(reader: &mut Reader, fields: &Fields<'_, StageKey>, stage: &mut Stage) {
    for (_, secret) in Vec::from_iter(stage.step_images().filter_map(|image| image.login.clone())) {
        withhold(stage, secret);
    }
    if let Some(fleets) = fields.entry(StageKey::Fleets).filter(|_| stage.step_images().next().is_some()) {
        reader.report(&fleets.key_span, "`fleets` does not work in a container", "move the steps with an `image` out");
    }
    let Some(entry) = fields.entry(StageKey::Image) else {
        if let Some(services) = fields.entry(StageKey::Services).filter(|_| !fields.mentions(StageKey::Image)) {
            reader.report(&services.key_span, "services stand beside a container", "give the stage an `image`");
        }
        return;
    };
    if !stage.fleets.is_empty() || stage.steps.iter().any(|step| step.built_in().is_some()) {
        let message = "built-in steps and `fleets` do not work in a container";
        reader.report(
            &entry.key_span,
            message,
            "move them to a stage without an `image`; `image:` with no value takes a default away",
        );
    }
    let (image, is_root) = image(reader, &entry.value, grammar::IMAGE);
    let example = "services: { db: { image: \"postgres:17\" } }";
    let entries =
        fields.get(StageKey::Services).map(|node| reader.entries(node, "service", example)).unwrap_or_default();
    if let Some(extra) = entries.get(MAX_SERVICES) {
        reader.report(&extra.key_span, format!("a stage has at most {MAX_SERVICES} services"), "split the stage");
    }
    let services = entries.into_iter().map(|entry| service(reader, entry)).collect();
    let mut container = Container { image, is_root, services, withheld: Vec::new() };
    for (_, secret) in container.images().filter_map(|image| image.login.clone()).collect::<Vec<_>>() {
        if !stage.secrets.contains(&secret) {
            stage.secrets.push(secret.clone());
            container.withheld.push(secret);
        }
    }
    stage.container = Some(container);
}

pub fn of_step(reader: &mut Reader, node: &Node) -> Container {
    let (image, is_root) = image(reader, node, grammar::IMAGE);
    Container { image, is_root, ..Container::default() }
}

/// The name alone, or a mapping. Returns also whether it asks for root.
fn image(reader: &mut Reader, node: &Node, keys: &[Key]) -> (Image, bool) {
    let name = |reader: &mut Reader, node: &Node| {
        let is_sound = |text: &str| {
            let example = placeholders::fill::<Unclosed>(text, &mut |_| Ok("x".into()));
            example.is_ok_and(|example| is_image_name(&example))
        };
        if let Some(text) = node.text().filter(|text| is_sound(text)) {
            check_placeholders(reader, &node.span, text);
        }
        let help = "write it like `debian:12` or `registry.example.org/team/app@sha256:…`";
        reader
            .parsed(Some(node), "the name of an image", help, |text| is_sound(text).then(|| text.to_owned()))
            .unwrap_or_default()
    };
    if !matches!(node.value, Value::Map(_)) {
        return (Image { name: name(reader, node), ..Image::default() }, false);
    }
    let fields = reader.fields_among::<ImageKey>(node, keys, "image: { name: debian:12 }");
    if !fields.mentions(ImageKey::Name) {
        reader.report(&node.span, "this image has no `name`", "give one, such as `debian:12`");
    } else if fields.mentions(ImageKey::Username) != fields.mentions(ImageKey::Password) {
        reader.report(&node.span, "`username` and `password` go together", "give both, or neither");
    }
    let user = fields.get(ImageKey::Username).and_then(|node| reader.text(node, "a name")).map(|word| word.text);
    let password = reader.secret_name(fields.get(ImageKey::Password), "a password");
    let cpus = |text: &str| {
        text.parse::<f64>()
            .ok()
            .filter(|cpus| (0.01..=4096.0).contains(cpus))
            .map(|cpus| (cpus * 1000.0).round() as u32)
    };
    let memory = |text: &str| {
        text.parse::<bytesize::ByteSize>().ok().map(|size| size.0).filter(|size| (MIN_MEMORY..1 << 50).contains(size))
    };
    let pull = |text: &str| ["missing", "always"].contains(&text).then_some(text == "always");
    let image = Image {
        name: fields.get(ImageKey::Name).map(|node| name(reader, node)).unwrap_or_default(),
        milli_cpus: reader.parsed(
            fields.get(ImageKey::Cpus),
            "a number of CPUs",
            "give one such as `2` or `0.5`",
            cpus,
        ),
        memory: reader.parsed(
            fields.get(ImageKey::Memory),
            "a size of memory",
            "give 6 MiB or more, such as `512MiB` or `2GiB`",
            memory,
        ),
        is_always_pulled: reader
            .parsed(fields.get(ImageKey::Pull), "a value of `pull`", "write `missing` or `always`", pull)
            .unwrap_or(false),
        login: user.zip(password),
    };
    (image, reader.flag(fields.get(ImageKey::Root)))
}

fn service(reader: &mut Reader, Entry { key, key_span, value }: &Entry) -> Service {
    if key.is_empty()
        || key.len() > 63
        || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    {
        reader.report(
            key_span,
            format!("`{}` cannot be the name of a host", shortened(key)),
            "use A-Z, a-z, digits and `-`",
        );
    }
    let plain = Service { name: key.to_string(), wait: Duration::from_secs(120), ..Service::default() };
    if value.text().is_some() {
        return Service { image: image(reader, value, grammar::SERVICE_IMAGE).0, ..plain };
    }
    let fields = reader.fields::<ServiceKey>(value, "db: { image: \"postgres:17\" }");
    if !fields.mentions(ServiceKey::Image) {
        reader.report(key_span, "this service has no `image`", "give one, such as `postgres:17`");
    }
    Service {
        image: fields
            .get(ServiceKey::Image)
            .map(|node| image(reader, node, grammar::SERVICE_IMAGE).0)
            .unwrap_or_default(),
        env: reader.variables(fields.get(ServiceKey::Env)),
        command: items(fields.get(ServiceKey::Command))
            .iter()
            .filter_map(|item| Some(reader.text(item, "an argument")?.text))
            .collect(),
        health: fields.get(ServiceKey::Health).and_then(|node| Some(reader.text(node, "a command")?.text)),
        wait: reader.duration(fields.get(ServiceKey::Wait)).unwrap_or(plain.wait),
        ..plain
    }
}
