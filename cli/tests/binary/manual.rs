//! What the manual shows is true: its samples, its links, its settings and its tutorial.

use std::path::{Path, PathBuf};

use pipeline_core::definition::settings::Files;
use pipeline_core::language::{self, libraries};
use pipeline_server::config::{self, Config};

use crate::harness::{BINARY, Sandbox, assert_has, project};

fn pages() -> Vec<(PathBuf, String)> {
    let all =
        [project().into(), project().join("docs")].into_iter().flat_map(|folder: PathBuf| folder.read_dir().unwrap());
    let pages = all.map(|entry| entry.unwrap().path()).filter(|path| path.extension().is_some_and(|end| end == "md"));
    pages.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// Each with its language.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn yaml(page: &str) -> impl Iterator<Item = &str> {
    blocks(page).filter(|(language, _)| language.starts_with('y')).map(|(_, block)| block)
}

/// A sample that starts with `# PATH` is that file, for the others of its page.
fn path_of(sample: &str) -> Option<&str> {
    sample
        .lines()
        .next()?
        .strip_prefix("# ")
        .filter(|path| path.ends_with(".yml") && !path.contains(' ') && path.contains('/'))
}

#[test]
fn every_yaml_sample_is_a_valid_pipeline_or_a_part_of_one() {
    let mut samples = 0;
    for (path, page) in pages() {
        let mut files: Files =
            yaml(&page).filter_map(|sample| Some((path_of(sample)?.into(), sample.into()))).collect();
        let mut unused = Vec::from_iter(files.keys().cloned());
        for sample in yaml(&page).filter(|sample| path_of(sample).is_none()) {
            let shown = path.to_str().unwrap();
            // As `pipeline vendor` would copy the page's library.
            for library in
                language::parse_libraries(shown, sample.as_bytes()).unwrap().into_iter().filter(|it| !it.is_recipe)
            {
                let templates = files[&format!("{}/library.yml", library.name)].clone();
                let original = format!("{}/library.yml", library.name);
                let locked = serde_json::json!({ "git": library.git, "ref": library.git_ref, "files": { "library.yml": libraries::digest_of(&templates) } });
                files.insert(libraries::LOCK.into(), serde_json::json!({ &library.name: locked }).to_string().into());
                files.insert(format!("{}/library.yml", libraries::folder_of(&library.name)), templates);
                unused.retain(|path| *path != original);
            }
            language::parse_with(shown, "sample", sample.as_bytes(), &files)
                .unwrap_or_else(|problems| panic!("{problems}"));
            unused.retain(|path| {
                !language::wanted(sample.as_bytes()).iter().any(|it| language::Pattern::new(it).matches(path))
            });
            samples += 1;
        }
        assert_eq!(unused, [""; 0], "no sample of {} reads these", path.display());
    }
    assert!(samples > 20);
}

#[test]
fn the_json_schema_takes_every_sample_and_example_and_refuses_what_is_misspelt() {
    let sandbox = Sandbox::new();
    sandbox.write("schema.json", sandbox.run(&mut sandbox.pipeline(&["schema"])).success());
    let pages = pages();
    pages
        .iter()
        .flat_map(|(_, page)| yaml(page))
        .enumerate()
        .for_each(|(at, sample)| drop(sandbox.write(&format!("good/{at}"), sample)));
    sandbox.shell(&format!(
        "cd {}; cp --backup=numbered .pipeline.yml pipelines/*/*.yml pipelines/*/*/stages.yml $T/good",
        project().display()
    ));
    let faulty = [
        "jobs: {}",
        "stages: { a: { run: x, tmeout: 1m } }",
        "stages: { a: { run: x, timeout: 15 } }",
        "stages: { a: { run: x, when: never } }",
        "stages: { a: { run: x, retries: 101 } }",
        "stages: { a: { steps: [{ migrate: { url: x } }] } }",
        "stages: { a: { steps: [{ provision: { fleet: a, hosts: [{ cuont: 2 }] } }] } }",
        "source: { branches: { main: true } }",
    ];
    faulty.iter().enumerate().for_each(|(at, sample)| drop(sandbox.write(&format!("bad/{at}"), sample)));
    let script = "import glob, json, jsonschema, yaml
schema = json.load(open('schema.json'))
jsonschema.Draft7Validator.check_schema(schema)
check = jsonschema.Draft7Validator(schema)
for path in glob.glob('good/*', include_hidden=True): check.validate(yaml.safe_load(open(path)))
print(sum(not check.is_valid(yaml.safe_load(open(path))) for path in glob.glob('bad/*')))";
    assert_eq!(sandbox.run(sandbox.command("python3").args(["-c", script])).success().trim(), faulty.len().to_string());
}

#[test]
fn every_setting_is_in_the_packaged_file_and_the_manual_and_every_toml_sample_is_good() {
    let sandbox = Sandbox::new();
    let load = |text: &str| drop(Config::load(Some(Path::new(&sandbox.write("it.toml", text))), |_| None).unwrap());
    let packaged = std::fs::read_to_string(project().join("packaging/server.toml")).unwrap();
    let whole: String = packaged
        .lines()
        .map(|line| format!("{}\n", line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)))
        .collect();
    load(&packaged);
    load(&whole);
    let manual = std::fs::read_to_string(project().join("docs/server.md")).unwrap();
    for (setting, _) in config::variables() {
        let (table, key) = setting
            .rsplit_once('.')
            .map_or((&*whole, &*setting), |(table, key)| (whole.split_once(&format!("\n[{table}]")).unwrap().1, key));
        assert_has(table.split("\n[").next().unwrap(), &format!("\n{key} = "));
        assert_has(&manual, &format!("`{}", setting.split('.').next().unwrap()));
    }
    pages()
        .iter()
        .flat_map(|(_, page)| blocks(page))
        .filter(|(language, _)| *language == "toml")
        .for_each(|(_, sample)| load(sample));
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches(['#', ' '])
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for (path, page) in pages() {
        for link in
            page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()).filter(|link| !link.contains("://"))
        {
            let (file, wanted) = link.split_once('#').map_or((link, None), |(file, anchor)| (file, Some(anchor)));
            let target = if file.is_empty() { path.clone() } else { path.parent().unwrap().join(file) };
            let has = |wanted| {
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            assert!(target.exists() && wanted.is_none_or(has), "{}: {link}", path.display());
        }
    }
}

/// Its scripts run as they stand, and each YAML sample is saved as the pipeline file.
#[test]
fn the_tutorial_leads_from_an_empty_folder_to_a_gated_deploy_and_back() {
    let sandbox = Sandbox::new();
    let page = std::fs::read_to_string(project().join("docs/tutorial.md")).unwrap();
    sandbox.write(".gitconfig", "[user]\nname = Test Author\nemail = author@example.org\n");
    sandbox.shell(&format!("ln -s {BINARY} bin/pipeline"));
    let step = |(language, block): (&str, &str)| match language {
        "yaml" => format!("cat > .pipeline.yml <<'END'\n{block}END\n"),
        // It is for another terminal.
        "sh" if block.contains("pipeline server") => format!(
            "(exec > $T/banner 2> $T/log; {}) &\ntrap \"kill $!\" EXIT\nuntil grep -qs 'Command line' $T/banner; do kill -0 $!; sleep 0.1; done\n",
            block.trim().replace("pipeline server", "exec pipeline server")
        ),
        "sh" => block.into(),
        _ => String::new(),
    };
    let address = format!("127.{}.{}.7:8153", fastrand::u8(1..), fastrand::u8(..));
    let mut shell = sandbox.command("bash");
    shell
        .args(["-exc", &blocks(&page).map(step).collect::<String>()])
        .env("PIPELINE_LISTEN", &address)
        .env("PIPELINE_URL", format!("http://{address}"));
    let said = sandbox.run(&mut shell).success();
    assert_eq!(
        Vec::from_iter(said.lines().filter(|line| line.ends_with(", world"))),
        ["Hello, world", "Good morning, world", "Hello, world"]
    );
}
