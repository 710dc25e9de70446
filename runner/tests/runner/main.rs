//! The artifact format. The rest of the runner is tested through the binary.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use pipeline_runner::archive::InTheWay::{self, Refuse, Replace};
use pipeline_runner::archive::{Archive, Form, PackError, Packed, Times, Unpacking, Workspace};
use tar::{Builder, EntryType, Header};
use tempfile::TempDir;

fn shell(folder: &Path, script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().into()
}

fn pack(from: &Path, patterns: &[String], to: &Path, limit: u64) -> Result<Packed, PackError> {
    Archive::of(&Workspace::plain(from.into()).select(patterns)?, Form::Artifact).write(File::create(to)?, limit, None)
}

fn unpack_linking(
    archive: &Path,
    to: &Path,
    in_the_way: InTheWay,
    hard_links: &[(usize, usize)],
) -> std::io::Result<()> {
    let options =
        Unpacking { under: to.into(), times: Times::All(std::time::SystemTime::now()), hard_links: hard_links.into() };
    pipeline_runner::archive::unpack(File::open(archive)?, &options)?.move_into(to, in_the_way)
}

fn unpack(archive: &Path, to: &Path, in_the_way: InTheWay) -> std::io::Result<()> {
    unpack_linking(archive, to, in_the_way, &[])
}

/// Makes a workspace with the script, and packs the patterns into `archive` beside it.
fn packed(script: &str, patterns: &[&str]) -> (TempDir, Result<Packed, PackError>) {
    let scratch = TempDir::new().unwrap();
    shell(scratch.path(), &format!("mkdir from to outside; touch outside/secret; cd from; {script}"));
    let patterns: Vec<String> = patterns.iter().map(|pattern| pattern.to_string()).collect();
    let result = pack(&scratch.path().join("from"), &patterns, &scratch.path().join("archive"), 100_000);
    (scratch, result)
}

/// Checks the files and links that arrive, or the refusal.
#[track_caller]
fn check(patterns: &[&str], expected: &str) {
    let tree = "mkdir -p .git dist/js; touch .git/HEAD a.js '[id].js' dist/.env dist/b.js dist/js/c.js
                ln -s dist latest; ln -s ../outside away";
    let found = match packed(tree, patterns) {
        (_, Err(error)) => error.to_string(),
        (scratch, Ok(_)) => {
            unpack(&scratch.path().join("archive"), &scratch.path().join("to"), Replace).unwrap();
            shell(scratch.path(), r"find to ! -type d -printf '%P\n' | LC_ALL=C sort | xargs")
        }
    };
    assert_eq!(found, expected);
}

#[test]
fn paths_and_patterns_select_what_people_expect() {
    check(&["./dist/"], "dist/.env dist/b.js dist/js/c.js");
    check(&["dist/*.js"], "dist/b.js");
    check(&["**/*.js", "a.js"], "[id].js a.js dist/b.js dist/js/c.js");
    check(&["dist/*/"], "dist/js/c.js");
    check(&["[id].js"], "[id].js");
    check(&["."], "[id].js a.js away dist/.env dist/b.js dist/js/c.js latest");
    check(&["latest"], "latest");
    check(&["latest/"], "latest/.env latest/b.js latest/js/c.js");
    check(&["dist/", "!**/*.js", "dist/js/"], "dist/.env dist/js/c.js");
    check(&["**/*.js", "!dist", "![id].js"], "a.js");
    check(&["a.js", "!*.js"], "is missing: all that `a.js` matches is excluded, or cannot be saved");
    check(&["a.js", "*.css"], "is missing: nothing in the workspace matches `*.css`");
}

#[test]
fn nothing_outside_the_workspace_is_packed() {
    for pattern in ["away/", "away/secret", "away/*", "../outside", "/etc/passwd"] {
        check(&[pattern], &format!("cannot be saved: `{pattern}` leads outside the workspace"));
    }
}

#[test]
fn the_same_tree_has_the_same_digest_whenever_it_was_made() {
    let digest = |script| packed(script, &["."]).1.unwrap().digest;
    assert_eq!(digest("echo 1 > a; echo 2 > b"), digest("echo 2 > b; echo 1 > a; touch -d 2001-01-01 a"));
    assert_ne!(digest("echo 1 > a"), digest("echo 1 > a; chmod +x a"));
}

#[test]
fn long_and_odd_names_and_link_targets_survive() {
    let script = r#"n=$(printf %0200d 1); mkdir $n; touch $n/$n "$(printf 'a\nb\351')"; ln -s $n/$n long; ln -s ./$n/ slash; ln -s ./x// short"#;
    let (scratch, _) = packed(script, &["."]);
    unpack(&scratch.path().join("archive"), &scratch.path().join("to"), Replace).unwrap();
    let listing = |folder| shell(&scratch.path().join(folder), r"find . -printf '%p %y %m %l\n' | sort");
    assert_eq!(listing("to"), listing("from"));
}

#[test]
fn a_pipe_that_is_named_or_too_much_is_refused() {
    assert!(matches!(packed("mkfifo pipe", &["pipe"]).1, Err(PackError::Special(_))));
    assert!(matches!(packed("truncate -s 1T huge", &["."]).1, Err(PackError::TooLarge(_))));
}

#[test]
fn a_crafted_archive_writes_nothing_outside_the_folder() {
    use EntryType::{Directory, Link, Regular, Symlink};
    let scratch = TempDir::new().unwrap();
    let absolute = format!("{}/outside/planted", scratch.path().display());
    let attacks: [&[(EntryType, &str, &str)]; 8] = [
        &[(Regular, "../outside/planted", "")],
        &[(Regular, &absolute, "")],
        &[(Symlink, "x", "../outside"), (Regular, "x/planted", "")],
        &[(Symlink, "x", "../outside/kept"), (Regular, "x", "")],
        &[(Symlink, "x", "../outside"), (Directory, "x", "")],
        &[(Directory, "x", ""), (Symlink, "x", "../outside"), (Regular, "x/planted", "")],
        &[(Link, "x", "../outside/kept"), (Regular, "x", "")],
        &[(Symlink, "x", "../../outside"), (Link, "y", "x/kept")],
    ];
    let outside = || shell(scratch.path(), r"find outside -printf '%p %m %s %n\n'");
    shell(scratch.path(), "mkdir outside; echo kept > outside/kept");
    let before = outside();
    for entries in attacks {
        let mut archive = Builder::new(Vec::new());
        for &(kind, path, target) in entries {
            let mut header = Header::new_gnu();
            header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
            header.set_link_name_literal(target).unwrap();
            header.set_entry_type(kind);
            header.set_mode(0o777);
            header.set_size(0);
            header.set_cksum();
            archive.append(&header, std::io::empty()).unwrap();
        }
        std::fs::write(scratch.path().join("archive"), archive.into_inner().unwrap()).unwrap();
        shell(scratch.path(), "rm -rf to; mkdir to");
        let _ = unpack(&scratch.path().join("archive"), &scratch.path().join("to"), Replace);
        assert_eq!(outside(), before, "{entries:?}");
    }
}

#[test]
fn a_link_takes_the_place_of_a_folder_only_where_that_is_allowed() {
    let (scratch, _) =
        packed("mkdir empty ../to/current; ln -s empty current; ln -s empty entered", &["current", "entered/"]);
    let archive = scratch.path().join("archive");
    let to = scratch.path().join("to");
    assert!(unpack(&archive, &to, Refuse).is_err());
    unpack(&archive, &to, Replace).unwrap();
    assert_eq!(shell(&to, "stat -c %F current entered"), "symbolic link\ndirectory");
}

#[test]
fn a_read_only_folder_takes_more_files_and_stays_read_only() {
    let (scratch, _) = packed("mkdir dist ../to/dist; touch dist/more; chmod 555 ../to/dist", &["dist/more"]);
    unpack(&scratch.path().join("archive"), &scratch.path().join("to"), Replace).unwrap();
    assert_eq!(shell(scratch.path(), "ls to/dist; stat -c %a to/dist; chmod u+w to/dist"), "more\n555");
}

#[test]
fn the_digest_is_that_of_version_0_1_0() {
    let tree = "umask 022; mkdir -p d/empty; echo one > d/a; ln d/a d/b; truncate -s 20k d/holes; ln -s a d/link";
    assert_eq!(
        packed(tree, &["d"]).1.unwrap().digest.to_string(),
        "53298cb0b728312ad400194d8b1d6cdaf9bb504906804d5ff6a4ea3f9b6101e3"
    );
}

#[test]
fn files_are_linked_only_if_they_really_are_the_same() {
    let (scratch, _) = packed("seq 5000 > a; cp a b; sed '$s/5000/5001/' a > c; cp a d; chmod +x d", &["."]);
    let links = [(1, 0), (2, 0), (3, 0), (0, 9)];
    unpack_linking(&scratch.path().join("archive"), &scratch.path().join("to"), Replace, &links).unwrap();
    assert_eq!(shell(scratch.path(), "diff -r from to; stat -c %h to/* | xargs"), "2 2 1 1");
}
