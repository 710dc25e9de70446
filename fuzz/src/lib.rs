//! What must hold for any input to the parsers and the masker. A target panics if it does not.
//!
//! `scripts/fuzz` searches for such inputs. Those under `inputs/` are where it starts, and a test
//! replays them. A form feed parts an input that stands for several files or values.

use pipeline_core::dag::Plan;
use pipeline_core::definition::Definition;
use pipeline_core::definition::settings::Declared;
use pipeline_core::formats::crontab::Schedule;
use pipeline_core::formats::git_index::Index;
use pipeline_core::formats::git_refs::Advertisement;
use pipeline_core::formats::lfs_pointer::Pointer;
use pipeline_core::formats::merge_queue::QueueEntry;
use pipeline_core::formats::seekable_zstd::{Compressor, Decompressor, FRAME_SIZE, SeekTable};
use pipeline_core::formats::shebang::Interpreter;
use pipeline_core::formats::webhooks::{Delivery, Forge};
use pipeline_core::formats::{access_log, bash_syntax, junit, log, markdown, outputs, stack_traces};
use pipeline_core::git::{GitUrl, RefList};
use pipeline_core::ids::Digest;
use pipeline_core::language;
use pipeline_core::mask::Masker;
use pipeline_core::migrations::lexer::{self, Place};
use pipeline_core::migrations::{self, Delimiter, Dialect, Hazards, Listing};
use pipeline_core::secret::Secret;
use pipeline_core::settings::{self, Subject};
use pipeline_core::text::patterns::Patterns;
use pipeline_core::text::wording::printable;
use pipeline_core::time::Timestamp;
use pipeline_core::variables::Scope;
use pipeline_steps::puppet::check::lint_settings::LintSettings;
use pipeline_steps::topology::maven::Pom;
use pipeline_steps::whirr::Cluster;
use pipeline_topology::{Model, Reading};

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 19] = [
    ("language", pipeline_file),
    ("settings", layers),
    ("model", model),
    ("commands", commands),
    ("template", template),
    ("pom", pom),
    ("whirr", whirr),
    ("lint-settings", lint_settings),
    ("sql", sql),
    ("migrations", migration_folder),
    ("junit", junit),
    ("access-log", access_log),
    ("schedule", schedule),
    ("hooks", hooks),
    ("lines", lines),
    ("masker", masker),
    ("git-index", git_index),
    ("git-refs", git_refs),
    ("zstd", zstd),
];

fn parts<const N: usize>(bytes: &[u8]) -> [&[u8]; N] {
    let mut parts = bytes.splitn(N, |byte| *byte == 0x0c);
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// A file that is accepted can be planned, and is the same once it has been stored.
fn pipeline_file(bytes: &[u8]) {
    let [file, fragment] = parts(bytes);
    language::wanted(file);
    match language::parse_with("shop.yml", "shop", file, &[("a/stages.yml".into(), fragment.into())].into()) {
        Err(problems) => assert!(!problems.0.is_empty() && !problems.to_string().is_empty()),
        Ok(definition) => {
            let stored = serde_json::to_string(&definition).unwrap();
            assert_eq!(serde_json::from_str::<Definition>(&stored).unwrap(), definition);
            Plan::new(definition).unwrap();
        }
    }
}

/// puppet-lint is never told to edit files, and gets no switch for a check that it lacks.
fn lint_settings(bytes: &[u8]) {
    let [options, rakefile] = parts(bytes);
    for option in LintSettings::read(&text(options), &text(rakefile)).as_options(&["140chars"].into()) {
        assert!(!option.contains('\n') && option != "--fix", "{option}");
        assert!(!option.starts_with("--no-") || option == "--no-140chars-check", "{option}");
    }
}

fn layers(bytes: &[u8]) {
    let [properties, yaml, template] = parts(bytes);
    let files = [("general.properties".into(), properties.into()), ("environments/live.yml".into(), yaml.into())];
    let subject = Subject { environment: Some("live"), application: "shop", host: None };
    let Ok(read) = Declared::new(".").settings(subject, &files.into()) else { return };
    read.problem(true);
    read.explain(None);
    let values = read.on(None, &settings::stand_in);
    values.variables();
    let _ = settings::render("template", &text(template), &values, &|_| None);
}

fn read_model(files: [(&str, &[u8]); 5]) {
    let file = |bytes: &[u8]| pipeline_topology::File { digest: Digest::of(""), bytes: Some(bytes.into()) };
    let files = files.into_iter().map(|(path, bytes)| (path.into(), file(bytes))).collect();
    let (model, findings) = Model::read(&files, "", Reading::default());
    assert!(findings.iter().all(|finding| finding.diagnostic.line > 0));
    if !pipeline_topology::has_errors(&findings) {
        pipeline_topology::Topology::default().declare_undeployed(&model);
    }
}

fn model(bytes: &[u8]) {
    let [descriptor, graph, instances, more] = parts(bytes);
    read_model([
        (pipeline_topology::DESCRIPTOR, descriptor),
        ("graph/main.graph", graph),
        ("instances/main.instances", instances),
        ("graph/more.graph", more),
        ("instances/more.instances", more),
    ]);
}

fn commands(bytes: &[u8]) {
    let [one, other] = parts(bytes);
    let [descriptor, graph, instances, _] = parts(include_bytes!("../inputs/model/shop"));
    read_model([
        (pipeline_topology::DESCRIPTOR, descriptor),
        ("graph/main.graph", graph),
        ("instances/main.instances", instances),
        ("commands/one.commands", one),
        ("commands/other.commands", other),
    ]);
}

fn template(bytes: &[u8]) {
    let exporter = |value: &str| [("port".into(), value.into())].into();
    let exporters = [("/host/a".into(), exporter("80")), ("/host/b".into(), exporter(""))];
    let _ = pipeline_topology::render(&text(bytes), &[("App".into(), exporters.into())].into());
}

/// Text without a reference stays as it is.
fn pom(bytes: &[u8]) {
    let [pom, file] = parts(bytes);
    if let Ok(pom) = Pom::parse(pom) {
        let file = text(file);
        assert!(pom.fill(&file) == file || file.contains("${"));
    }
}

fn whirr(bytes: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let [cluster, nodes] = parts(bytes);
    std::fs::write(folder.path().join("cluster"), cluster).unwrap();
    std::fs::write(folder.path().join("nodes"), nodes).unwrap();
    if let Err(error) = Cluster::read(&folder.path().join("cluster"), &Default::default(), &Default::default()) {
        assert!(!error.to_string().is_empty());
    }
}

/// The statements are pieces of the script, in its order.
fn sql(bytes: &[u8]) {
    let script = text(bytes);
    for dialect in [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite] {
        for (delimiter, place) in [(";", Place::Anywhere), (";", Place::EndOfLine), ("GO", Place::OwnLine)] {
            let mut rest = script.as_str();
            for statement in
                lexer::split(&script, 1, dialect, &Delimiter { text: delimiter.into(), place }).unwrap_or_default()
            {
                assert!(!statement.text.is_empty());
                rest = rest.split_once(&statement.text).unwrap().1;
            }
        }
    }
}

/// A script is read or refused with its file, in every layout. What is read can be checked for hazards.
fn migration_folder(bytes: &[u8]) {
    for names in [["1_a.sql", "f/x.sql"], ["V1__a.sql", "V1__a.sql.conf"], ["1_a/up.sql", "1_a/metadata.toml"]] {
        for dialect in [Dialect::Postgres, Dialect::MySql] {
            let reading = migrations::Reading { dialect, delimiter: Delimiter::default(), tool: None };
            let mut source = |name: &str| Ok(parts::<2>(bytes)[usize::from(name == names[1])].to_vec());
            let Ok(folder) = migrations::read(Listing::of(names.map(String::from)), &reading, &mut source) else {
                continue;
            };
            for sql in folder.scripts.iter().flat_map(|script| script.undo.iter().chain([&script.up])) {
                let filled = sql.clone().and_then(|sql| sql.filled(&mut |name| Ok(name.into())));
                match filled.and_then(|sql| sql.statements(dialect, &reading.delimiter)) {
                    Ok(statements) => drop(Hazards::of([(&statements[..], true)], dialect, &[])),
                    Err(problem) => {
                        assert!(names.iter().any(|name| problem.to_string().starts_with(name)), "{problem}")
                    }
                }
            }
        }
    }
}

fn junit(bytes: &[u8]) {
    match junit::read(bytes) {
        Ok(cases) => cases.into_iter().for_each(|case| drop(junit::key_of(&case.tidied(&str::to_owned).id()))),
        Err(error) => assert!(error.line > 0 && !error.problem.is_empty()),
    }
}

fn access_log(bytes: &[u8]) {
    let mut tally = access_log::Tally::default();
    let _ = tally.read(bytes);
    tally.finish();
}

/// Its slots come one after the other.
fn schedule(bytes: &[u8]) {
    let [expression, zone] = parts(bytes).map(text);
    let Ok(schedule) = Schedule::new(&expression, &zone) else { return };
    // The day before Europe's clocks go forward in 2027.
    let start = Timestamp(1_806_105_600_000);
    assert!([start].into_iter().chain(schedule.upcoming(start).take(3)).is_sorted_by(|a, b| a < b));
}

fn hooks(bytes: &[u8]) {
    let [header, body] = parts(bytes);
    let header = text(header);
    for forge in Forge::ALL {
        let delivery = Delivery { forge, header: &|_| Some(&header), body };
        assert!(!delivery.is_authenticated_by(&"a secret that no input can guess".into()) || header.contains("guess"));
        delivery.id();
        let _ = delivery.read();
    }
}

/// The short formats: outputs, addresses of repositories, names of scripts, `#!` lines, lists of refs and
/// of patterns, and the records of a log.
fn lines(bytes: &[u8]) {
    let _ = outputs::parse(bytes);
    let [first, second] = parts(bytes).map(text);
    let url = GitUrl::new(first.as_str());
    let _ = (url.check(), url.site(), url.place(), url.stem(), url.credentials(), url.join(&second).to_string());
    let origin = |url: &GitUrl| url.site().map(|(origin, _)| origin);
    let source = GitUrl::new("https://bot:token@example.org/shop");
    if let Some(shared) = source.share_credentials(&url) {
        assert!(origin(&shared).is_some_and(|it| ["https://example.org", "https://example.org:443"].contains(&&*it)));
    }
    Interpreter::of(&first);
    Interpreter::named(&first);
    bash_syntax::first_in(&first);
    QueueEntry::of(&first);
    stack_traces::Files::of(first.lines()).first_place(&second);
    assert_eq!(markdown::code(&first).matches('`').count(), 2);
    let block = markdown::code_block([&first, &second], 500);
    assert!(block.matches('`').count() == 6 && block.lines().all(|line| line.starts_with([' ', '`'])));
    let expansions = [("A".into(), vec![first.clone(), second.clone()]), ("B".into(), vec![second.clone()])].into();
    let scope = Scope { plain: [("C".into(), first.clone())].into(), expansions };
    let _ = (scope.used_names(), scope.known_values(), scope.resolver(&|_| None).path(&second));
    let refs = RefList::parse(bytes);
    assert_eq!(RefList::parse(refs.to_string().as_bytes()), refs);
    Patterns::of_paths(&Vec::from_iter(first.lines().take(8).map(String::from))).matches(&second);
    assert!(!printable(&first).contains(|c: char| c.is_control() && !"\n\t".contains(c)));
    Listing::of([first, second]);

    let mut recorder = log::Recorder::default();
    let mut records = Vec::new();
    bytes.chunks(7).for_each(|chunk| recorder.output(Timestamp(0), chunk, &mut records));
    assert_eq!(log::whole_records(&records), records.len());
    log::Printer::new(true).print(bytes, &mut Vec::new());
}

/// No secret is left, and how the output is cut into chunks makes no difference.
fn masker(bytes: &[u8]) {
    let [sizes, one, other, output] = parts(bytes);
    let secrets = [one, other].map(|secret| Secret::from(text(secret)));
    let masker = Masker::new(&secrets).unwrap();
    let output = [output, secrets[0].expose().as_bytes(), output].concat();
    let in_chunks = |sizes: &mut dyn Iterator<Item = usize>| {
        let mut masker = masker.fork();
        let mut masked = Vec::new();
        let mut rest = output.as_slice();
        while !rest.is_empty() {
            let (chunk, later) = rest.split_at(sizes.next().unwrap_or(rest.len()).clamp(1, rest.len()));
            masker.push(chunk, &mut masked);
            rest = later;
        }
        masker.flush(&mut masked);
        masked
    };
    let whole = in_chunks(&mut std::iter::empty());
    assert_eq!(text(&in_chunks(&mut sizes.iter().map(|size| usize::from(size % 16)).cycle())), text(&whole));
    for secret in secrets.iter().map(|secret| secret.expose().trim().as_bytes()) {
        // The mask itself may spell a part of one.
        if !secret.is_empty() && !secret.contains(&b'*') {
            assert!(!whole.windows(secret.len()).any(|window| window == secret), "{}", text(&whole));
        }
    }
}

/// Setting the `stat` data changes nothing else.
fn git_index(bytes: &[u8]) {
    let listed = |index: &Index| Vec::from_iter(index.entries().map(|it| (it.path.to_vec(), it.id.to_vec(), it.mode)));
    for id_size in [20, 32] {
        let Ok(mut index) = Index::parse(bytes.into(), id_size) else { continue };
        let before = listed(&index);
        (0..before.len()).for_each(|position| index.set_stat(position, [7; 9]));
        let again = Index::parse(index.encode().into(), id_size).unwrap();
        assert_eq!(listed(&again), before);
        assert!((0..before.len()).all(|position| again.stat(position) == [7; 9]));
    }
}

/// Lists of refs and Git LFS pointers. A list that is cut short is not taken for a whole one.
fn git_refs(bytes: &[u8]) {
    if Advertisement::parse_smart(bytes).is_some() {
        assert!((0..bytes.len()).rev().take(200).all(|end| Advertisement::parse_smart(&bytes[..end]).is_none()));
    }
    let [refs, head] = parts(bytes);
    Advertisement::parse_dumb(refs, head);
    Advertisement::parse_listing(&text(bytes));
    let _ = Pointer::parse(bytes);
}

/// Any stream ends or is refused, and what is compressed comes back in whatever pieces it arrives.
fn zstd(bytes: &[u8]) {
    let decompress = |stream: &[u8], piece_size| {
        let mut decompressor = Decompressor::new().unwrap();
        let mut content = Vec::new();
        for mut piece in stream.chunks(piece_size) {
            while let part @ [_, ..] = decompressor.read(&mut piece).ok()? {
                content.extend_from_slice(part);
            }
        }
        Some((content, decompressor.table().clone()))
    };
    decompress(&bytes[..bytes.len().min(1000)], 100);
    if let Some(table) = SeekTable::parse(bytes) {
        let (stored, start) = table.locate(&(1..2));
        assert!(stored.start <= stored.end && stored.end <= table.sizes().0 && start <= 1);
    }
    let content = &bytes[..bytes.len().min(FRAME_SIZE)];
    let frame = Compressor::new().unwrap().frame(content).unwrap();
    let (twice, table) = decompress(&frame.repeat(2), 1 + bytes.len() % 9).unwrap();
    assert_eq!(twice, content.repeat(2));
    assert_eq!(table.sizes(), (2 * frame.len() as u64, twice.len() as u64));
    assert_eq!(SeekTable::parse(&table.encode()), Some(table));
}

#[test]
fn every_kept_input_passes_its_target() {
    for (name, target) in TARGETS {
        let inputs = std::fs::read_dir(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs").join(name));
        for input in inputs.unwrap().map(|entry| entry.unwrap().path()) {
            println!("{}", input.display());
            target(&std::fs::read(input).unwrap());
        }
    }
}
