//! With a cache, `make` and `cargo` rebuild exactly what differs from the commit at which the cache was saved.

use crate::harness::{Repository, Server, assert_has, assert_lacks};

const MAKEFILE: &str = "out/app: $(patsubst src/%,out/%,$(wildcard src/*)) out/input
\tcat $^ > $@; echo made app
out/input: input
\tmkdir -p out; cp $< $@; echo made input
out/%: src/%
\tmkdir -p out; sed s/^/$(PREFIX)/ $< > $@; echo made $*
out/extra: src/a
\tcp $< $@; echo made extra
";

const PIPELINE: &str = "source: { git: shop.git, poll: never }
params: { PREFIX: '' }
stages:
  generate: { run: 'cp for-input input', artifacts: { input: input } }
  build:
    needs: generate
    inputs: input
    cache: { paths: out/, key: [toolchain, lock], fallback: FALLBACK }
    run: make -s out/app $(cat targets); echo result $(cat out/app); git diff-files --quiet";

struct Project<'a> {
    server: &'a Server,
    shop: Repository<'a>,
}

impl<'a> Project<'a> {
    fn new(server: &'a Server, fallback: bool) -> Self {
        let shop = Repository::new(server, "shop");
        let files = [
            ("src/a", "a\n"),
            ("src/b", "b\n"),
            ("for-input", "i\n"),
            ("targets", ""),
            ("toolchain", ""),
            ("lock", ""),
        ];
        shop.push(&[&files[..], &[("Makefile", MAKEFILE)]].concat());
        server.add(&PIPELINE.replace("FALLBACK", &fallback.to_string()));
        Self { server, shop }
    }

    /// Returns what was made and the result, and then the log.
    fn build(&self, files: &[(&str, &str)], options: &str) -> (String, String) {
        self.shop.push(files);
        self.server.cli(format!("trigger shop --wait {options}").trim_end()).success();
        let log = self.server.log(&format!("shop/{}", self.server.runs("shop").len()), "build");
        let words =
            log.lines().filter_map(|line| line.strip_prefix("made ").or(line.starts_with("result").then_some(line)));
        (Vec::from_iter(words).join(" "), log)
    }
}

#[test]
fn make_rebuilds_changed_sources_and_inputs_and_nothing_else() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let project = Project::new(&server, false);
    assert_eq!(project.build(&[], "").0, "a b input app result a b i");
    let saved_at = project.shop.shell("git rev-parse --short=8 HEAD");
    let (made, log) = project.build(&[], "");
    assert_eq!(made, "result a b i");
    assert_has(&log, &format!("saved at {saved_at}. No source has changed"));
    assert_eq!(project.build(&[("src/b", "B\n")], "").0, "b app result a B i");
    // The cache is still that of the first commit.
    assert_eq!(project.build(&[("for-input", "I\n")], "").0, "b input app result a B I");
    assert_eq!(project.build(&[("src/b", "b\n"), ("for-input", "i\n")], "").0, "result a b i");
    project.shop.shell("git rm -q src/b");
    assert_eq!(project.build(&[], "").0, "a app result a i");
    assert_eq!(project.build(&[("lock", "2")], "").0, "a input app result a i");
}

#[test]
fn a_change_that_make_cannot_see_makes_every_source_new() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let project = Project::new(&server, false);
    project.build(&[], "");
    let (made, log) = project.build(&[], "--param PREFIX=x");
    assert_eq!(made, "a b input app result xa xb i");
    assert_has(&log, "Every source counts as changed, because of a change to the variable `PREFIX`");
    assert_eq!(project.build(&[], "--param PREFIX=x").0, "result xa xb i");
    let (made, log) = project.build(&[("Makefile", &MAKEFILE.replace("$(PREFIX)", "y"))], "--param PREFIX=x");
    assert_eq!(made, "a b input app result ya yb i");
    assert_has(&log, "because of a change to `Makefile`");
}

#[test]
fn a_changed_key_starts_from_the_nearest_cache_and_what_was_stale_there_stays_stale() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let project = Project::new(&server, true);
    assert_eq!(project.build(&[("targets", "out/extra")], "").0, "a b input app extra result a b i");
    let (made, log) = project.build(&[("lock", "2"), ("src/a", "A\n"), ("targets", "")], "");
    assert_eq!(made, "a app result A b i");
    assert_has(&log, "so the nearest one was restored");
    let (made, log) = project.build(&[("targets", "out/extra")], "");
    assert_eq!(made, "extra result A b i");
    assert_lacks(&log, "nearest");

    // The newest cache has another toolchain, so the one before it is nearer.
    project.build(&[("toolchain", "new"), ("src/b", "B\n")], "");
    assert_eq!(
        project.build(&[("toolchain", ""), ("lock", "3"), ("src/b", "b\n"), ("targets", "")], "").0,
        "result A b i"
    );
}

#[test]
fn a_source_that_the_steps_have_changed_is_not_taken_for_built() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    shop.push(&[("Makefile", "out: word\n\tcp word out\n"), ("word", "kept\n"), ("lock", "")]);
    server.add(
        "source: { git: shop.git, poll: never }
stages: { a: { cache: { paths: out, key: lock }, run: 'test $PIPELINE_RUN = 2 || echo edited > word; make -s; echo result $(cat out)' } }",
    );
    for (run, result) in [("shop/1", "edited"), ("shop/2", "kept")] {
        server.cli("trigger shop --wait").success();
        assert_has(&server.log(run, "a"), &format!("\nresult {result}\n"));
    }
}

#[test]
fn cargo_compiles_only_the_crate_that_has_changed() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let shop = Repository::new(&server, "shop");
    let package = |name: &str| format!("[package]\nname = '{name}'\nversion = '1.0.0'\nedition = '2021'\n");
    let main = |word: &str| format!("fn main() {{ println!(\"result {word} {{}}\", words::WORD) }}");
    shop.push(&[
        ("Cargo.toml", &(package("app") + "[dependencies]\nwords.path = 'words'\n[workspace]\n")),
        ("src/main.rs", &main("one")),
        ("words/Cargo.toml", &package("words")),
        ("words/build.rs", "fn main() { println!(\"cargo::rerun-if-changed=data\") }"),
        ("words/data/file", ""),
        ("words/src/lib.rs", "pub const WORD: &str = \"old\";"),
    ]);
    server.add("source: { git: shop.git, poll: never }\nstages: { a: { cache: { paths: target/, key: Cargo.toml }, run: cargo run --offline } }");
    let changes = [
        (&[][..], "words app", "one old"),
        (&[("README", "")], "", "one old"),
        (&[("src/main.rs", &main("two"))], "app", "two old"),
        (&[("words/data/more", "")], "words app", "two old"),
        (&[("words/src/lib.rs", "pub const WORD: &str = \"new\";")], "words app", "two new"),
    ];
    for (at, (files, compiled, result)) in changes.into_iter().enumerate() {
        shop.push(files);
        server.cli("trigger shop --wait").success();
        let log = server.log(&format!("shop/{}", at + 1), "a");
        let names = log.lines().filter_map(|line| line.trim().strip_prefix("Compiling ")?.split(' ').next());
        assert_eq!(Vec::from_iter(names).join(" "), compiled, "{log}");
        assert_has(&log, &format!("\nresult {result}\n"));
    }
}
