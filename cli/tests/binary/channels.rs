//! Mail on aiosmtpd; chat, PagerDuty and webhooks on a stand-in.

use hmac::{Hmac, KeyInit, Mac};

use crate::harness::{Mailbox, Posts, Repository, Server, assert_has, assert_lacks, serve_http};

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

#[test]
fn mail_logs_in_by_xoauth2_with_a_token_that_is_kept() {
    let mailbox = Mailbox::new("starttls");
    let mut is_first = true;
    let issuer = serve_http(move |_, form| {
        let is_known = form == "client_id=ci&client_secret=the-secret&scope=mail&grant_type=client_credentials";
        match is_known && std::mem::take(&mut is_first) {
            true => ("200 OK".into(), br#"{"access_token": "the-access-token", "expires_in": 3599}"#.into()),
            false => ("401 Unauthorized".into(), br#"{"error": "invalid_client"}"#.into()),
        }
    });
    let start = |secret: &str| {
        let oauth =
            format!("token_url = 'http://{issuer}'\nclient_id = 'ci'\nclient_secret = '{secret}'\nscope = 'mail'");
        let server = Server::with(&format!("{}[mail.oauth]\n{oauth}", mailbox.config.replace("password =", "#")), &[]);
        server.add(PLAIN);
        server
    };
    assert_has(&start("wrong").cli("notify test shop --mail ann@example.org").exits(1).stdout, "invalid_client");
    let server = start("the-secret");
    for user in ["ann", "bob"] {
        server.cli(&format!("notify test shop --mail {user}@example.org")).success();
        mailbox.await_mail(user, "Nothing is broken");
    }
}

#[test]
fn teams_discord_and_mattermost_each_get_their_own_form_and_nobody_is_mentioned() {
    let posts = Posts::new();
    let url = &posts.url;
    let server = Server::with("", &["--notify-allow", "127.0.0.1"]);
    let _runner = server.runner("one", &[]);
    let repository = Repository::new(&server, "shop");
    let mattermost = "/hooks/abcdefghijklmnopqrstuvwx12";
    let file = format!(
        "source: {{ poll: never }}\nbisect: false\nstages: {{ test: {{ run: '[ ! -e bug ]' }} }}\nescalation:\n  - notify: \
         [{{ teams: '{url}/teams' }}, {{ discord: '{url}/discord' }}, {{ chat: '{url}{mattermost}' }}]"
    );
    repository.push(&[(".pipeline.yml", &file)]);
    server.cli("add --repo shop.git").success();
    server.cli("trigger shop --wait").success();
    server.write("message", format!("Map<K> && <!here> @everyone <at>x</at> {}", "𝄞".repeat(250)));
    repository
        .shell("touch bug; git add bug; for _ in $(seq 12); do git commit -q --allow-empty -F \"$T/message\"; done");
    repository.shell("git push -q origin main");
    server.cli("trigger shop --wait").exits(1);

    let text = |path: &str, field: &str| posts.await_posts(path, 1)[0].json[field].as_str().unwrap().to_owned();
    assert_has(&text(mattermost, "text"), "Map<K> && <\u{200b}!here> @\u{200b}everyone");
    let discord = text("/discord", "content");
    assert_has(&discord, "Map<K> && <!here> @everyone");
    assert!(discord.ends_with("/breaks/1>)") && discord.lines().all(|line| line.matches('`').count() % 2 == 0));
    assert_eq!(posts.at("/discord")[0].json["allowed_mentions"], serde_json::json!({ "parse": [] }));
    let card = &posts.await_posts("/teams", 1)[0].json["attachments"][0]["content"];
    assert_has(&card.to_string(), "Map<K> && <!here>");
    assert!(card["body"].as_array().unwrap().iter().all(|block| block["inlines"][0]["type"] == "TextRun"));
    server.cli(&format!("notify test shop --teams {url}/teams --discord {url}/discord")).success();
}

#[test]
fn a_claim_acknowledges_the_incident_and_giving_it_up_pages_again() {
    let posts = Posts::new();
    let server = Server::with(&format!("pagerduty_url = '{}/enqueue'", posts.url), &[]);
    let _runner = server.runner("one", &[]);
    server.add("stages: { a: { run: 'false' } }\nescalation: [{ notify: [{ pagerduty: the-routing-key }] }]");
    server.cli("trigger shop --wait").exits(1);
    posts.await_posts("/enqueue", 1);
    server.cli("break claim 1").success();
    server.cli("break release 1").success();
    let events = posts.await_posts("/enqueue", 4);
    let actions = Vec::from_iter(events.iter().map(|event| event.json["event_action"].as_str().unwrap()));
    assert_eq!(actions, ["trigger", "acknowledge", "resolve", "trigger"]);
    assert!(events.iter().all(|event| event.json["dedup_key"] == events[0].json["dedup_key"]));
}
