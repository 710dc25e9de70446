//! Logs of awkward sizes and shapes, and what happens past a limit.

use crate::harness::{ADMIN_TOKEN, BINARY, Server, assert_has, assert_lacks};

/// The digest of what a stage's steps wrote, as the server gives it back.
fn output_digest(server: &Server, stage: &str) -> String {
    let script = format!("{BINARY} logs shop/1 {stage} | sed '1,2d;$d' | sha256sum");
    server
        .run(
            server
                .command("sh")
                .args(["-c", &script])
                .env("PIPELINE_URL", &server.url)
                .env("PIPELINE_TOKEN", ADMIN_TOKEN),
        )
        .success()
}

#[test]
fn a_burst_an_endless_line_and_split_characters_come_back_whole() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    let scripts = [
        ("burst", "seq -f 'line %090.0f' 110000"),
        ("line", "head -c 40M /dev/zero | tr '\\0' x; echo"),
        ("split", "printf '\\342\\202'; await-read; printf '\\254 \\377\\000\\n'"),
    ];
    let stage = |(name, script): (&str, &str)| format!("  {name}: {{ run: sh {} }}\n", server.write(name, script));
    server.add(&format!("stages:\n{}", scripts.map(stage).concat()));
    server.cli("trigger shop --wait").success();
    for (name, _) in scripts {
        assert_eq!(output_digest(&server, name).trim_end(), server.shell(&format!("sh {name} | sha256sum")), "{name}");
    }

    let page = |path: &str| {
        server.request("GET", &format!("/pipelines/shop/runs/1/stages/{path}")).token(ADMIN_TOKEN).send().text
    };
    assert_has(&page("split"), "€ \u{fffd}");
    assert!(page("line").len() < 400_000);
    let tail = page("burst");
    assert!(tail.len() < 400_000);
    assert_has(&tail, "0110000</span>");
    let first_line = |html: &str| html.split("<span>line ").nth(1).unwrap()[..90].parse::<u32>().unwrap();
    let earlier = page(&format!("burst?until={}", tail.split("until=").nth(1).unwrap().split('"').next().unwrap()));
    assert_has(&earlier, &format!("{:090}</span>", first_line(&tail) - 1));
}

#[test]
fn past_a_limit_the_refusal_names_it() {
    let limits = "[limits]\nrequest_size = '16 KiB'\nlog_size = '100 KiB'\nartifact_size = '1 MiB'\nstages = 2";
    let server = Server::with(limits, &[]);
    let _runner = server.runner("one", &[]);
    server.write("three.yml", "stages: { a: { run: x }, b: { run: x }, c: { run: x } }");
    server.cli("add three.yml").refused("has 3 stages; the server's limit is 2 (limits.stages)");
    assert_has(
        &server.api("POST", "/pipelines").body(vec![b' '; 20_000]).send().expect(413).text,
        "16.0 KiB (limits.request_size)",
    );

    server.add("stages: { talk: { run: 'yes' }, big: { run: truncate -s 1T app, artifacts: { app: app } } }");
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.reason("shop/1", "talk"), "the log passed the limit of 100.0 KiB (limits.log_size)");
    assert_has(&server.log("shop/1", "talk"), "y\n# The log is cut here");
    assert_eq!(
        server.reason("shop/1", "big"),
        "artifact `app` is larger than the limit of 1.0 MiB (limits.artifact_size)"
    );
    assert_lacks(&server.shell("ls data/blobs"), "artifacts");
}
