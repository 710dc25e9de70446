//! What git's own files and answers are read as.

use pipeline_core::formats::git_refs::Advertisement;
use pipeline_core::formats::lfs_pointer::Pointer;

#[test]
fn an_answer_in_either_protocol_reads_as_the_listing_of_git_itself() {
    let scratch = tempfile::tempdir().unwrap();
    let shell = |script: &str| {
        let mut command = std::process::Command::new("sh");
        command.args(["-ec", script]).current_dir(&scratch).env_clear().env("PATH", std::env::var("PATH").unwrap());
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        output.stdout
    };
    let commit = "git config user.name A; git config user.email a@example.org; git commit -q --allow-empty -m x";
    let changes =
        ["git init -q -b trunk", commit, "git branch déjà; git tag -a -m x v1; git tag v2", "git checkout -q --detach"];
    for (at, change) in changes.into_iter().enumerate() {
        shell(change);
        let sorted = |mut found: Advertisement| {
            found.refs.sort();
            found
        };
        let listed =
            sorted(Advertisement::parse_listing(&String::from_utf8(shell("git ls-remote --symref .")).unwrap()));
        assert_eq!(listed.refs.len(), [0, 2, 6, 6][at]);
        let smart =
            shell("printf '001e# service=git-upload-pack\\n0000'; git upload-pack --stateless-rpc --advertise-refs .");
        assert_eq!(sorted(Advertisement::parse_smart(&smart).unwrap()), listed);
        let dumb =
            Advertisement::parse_dumb(&shell("git update-server-info; cat .git/info/refs"), &shell("cat .git/HEAD"));
        assert_eq!(dumb.map(sorted), (at > 0).then_some(listed));
    }
    assert_eq!(Advertisement::parse_dumb(b"<html>Log in</html>\n", b"ref: refs/heads/main"), None);
}

#[test]
fn a_pointer_that_cannot_be_followed_is_not_taken_for_an_ordinary_file() {
    let oid = "ab".repeat(32);
    let parse = |middle: &str| {
        Pointer::parse(format!("version https://git-lfs.github.com/spec/v1\r\n{middle}\r\nsize 12\r\n").as_bytes())
    };
    assert_eq!(parse(&format!("oid sha256:{oid}")).unwrap().unwrap().size, 12);
    assert!(parse(&format!("ext-0-crypt sha256:{oid}\noid sha256:{oid}")).is_err());
    assert!(parse("oid sha256:../../secret").is_err());
    assert_eq!(Pointer::parse(b"version 2\n").unwrap(), None);
}
