//! Mail on aiosmtpd; chat, PagerDuty and webhooks on a stand-in.

use hmac::{Hmac, KeyInit, Mac};

use crate::harness::{Mailbox, Posts, Repository, Server, assert_has, assert_lacks};

const PLAIN: &str = "stages: { a: { run: 'true' } }";

#[test]
fn mail_goes_by_starttls_or_tls_with_a_login_and_never_in_the_clear() {
    for security in ["starttls", "tls"] {
        let mailbox = Mailbox::new(security);
        let test = |config: &str, address: &str| {
            let server = Server::with(config, &[]);
            server.add(PLAIN);
            server.cli(&format!("notify test shop --mail {address}"))
        };
        test(&mailbox.config, "ann@example.org").success();
        assert_has(&mailbox.await_mail("ann", "Nothing is broken").html, "<h1");
        assert_has(&test(&mailbox.config, "nobody@example.org").exits(1).stdout, "No such user");
        assert_has(&test(&mailbox.config.replace("the-mail", "a-wrong"), "bob@example.org").exits(1).stdout, "535");
        assert_has(&test(&mailbox.config.replace("ca_file", "#"), "bob@example.org").exits(1).stdout, "certificate");
        assert_has(
            &test(&(mailbox.config.clone() + "domains = ['example.com']"), "bob@example.org").exits(1).stdout,
            "mail.domains",
        );
        assert_eq!(mailbox.all().len(), 1);
    }
    let plain = Mailbox::new("none");
    let server = Server::with(&plain.config.replace("'none'", "'starttls'"), &[]);
    server.add(PLAIN);
    assert_has(&server.cli("notify test shop --mail ann@example.org").exits(1).stdout, "STARTTLS");
}

#[test]
fn every_channel_hears_of_the_break_and_the_fix_and_a_commit_message_stays_text() {
    let mailbox = Mailbox::new("none");
    let posts = Posts::new();
    let url = &posts.url;
    let server =
        Server::with(&format!("pagerduty_url = '{url}/enqueue'\n{}", mailbox.config), &["--notify-allow", "127.0.0.1"]);
    let repository = Repository::new(&server, "shop");
    let forbidden = url.replace("127.0.0.1", "localhost");
    let file = format!(
        "stages: {{ test: {{ secrets: CHAT, run: '[ ! -e bug ] || {{ echo \"error at $CHAT\"; exit 1; }}' }} }}\nescalation:\n  - notify: \
         [culprits, {{ chat: '${{secret:CHAT}}' }}, {{ pagerduty: the-routing-key }}, {{ webhook: '{url}/fickle' }}, {{ webhook: '{url}/moved' }}, \
         {{ webhook: '{forbidden}/forbidden' }}]"
    );
    repository.push(&[(".pipeline.yml", &file)]);
    assert_has(&server.cli("add --repo shop.git").exits(0).stderr, "localhost is not on the server's allow-list");
    server.set_secret("CHAT", "--pipeline shop", &format!("{url}/chat/secret-path"));
    let _runner = server.runner("one", &[]);
    server.cli("trigger shop --wait").success();
    server.write("message", "<!channel> @all `*[x](http://e)* <b>é</b>\rBcc: eve@example.org");
    repository.shell("touch bug; git add bug; git commit -qF \"$T/message\"; git push -q origin main");
    server.cli("trigger shop --wait").exits(1);

    let mail = mailbox.await_mail("author", "<b>é</b>");
    assert!(!mail.headers.contains_key("bcc") && !mail.html.contains("<b>"));
    assert_has(&mail.plain, "error at ***");
    let chat = posts.await_posts("/chat", 1)[0].json["text"].as_str().unwrap().to_owned();
    assert_has(&chat, "&lt;!channel&gt; @\u{200b}all '*[x](http://e)* &lt;b&gt;");
    assert!(chat.lines().all(|line| line.matches('`').count() % 2 == 0));

    let tries = posts.await_posts("/fickle", 2);
    let mut mac =
        Hmac::<sha2::Sha256>::new_from_slice(server.cli("notify key shop").success().trim().as_bytes()).unwrap();
    mac.update(tries[1].body.as_bytes());
    assert!(
        tries[1]
            .head
            .contains(&format!("x-pipeline-signature-256: sha256={}", hex::encode(mac.finalize().into_bytes())))
    );
    assert_eq!((&tries[0].json["id"], tries[1].json["event"].as_str()), (&tries[1].json["id"], Some("rung")));

    repository.shell("git revert --no-edit HEAD; git push -q origin main");
    server.cli("trigger shop --wait").success();
    let events = posts.await_posts("/enqueue", 2);
    assert_eq!([&events[0].json["event_action"], &events[1].json["event_action"]], ["trigger", "resolve"]);
    assert_eq!(
        (&events[0].json["dedup_key"], events[0].json["routing_key"].as_str()),
        (&events[1].json["dedup_key"], Some("the-routing-key"))
    );
    assert_eq!(posts.await_posts("/fickle", 3)[2].json["event"], "fixed");
    server.await_break(1, |it| it.notifications.iter().filter(|it| it.tries > 0).count() == 12);
    let states = server.cli("notify list shop").success();
    assert_has(&states, "given up: the webhook answered 307");
    assert_has(&states, "given up: localhost is not on the server's allow-list");
    ["secret-path", "the-routing-key"]
        .iter()
        .for_each(|secret| assert_lacks(&(server.page("/breaks/1") + &states), secret));
    assert!(posts.at("/elsewhere").is_empty() && posts.at("/forbidden").is_empty());
}
