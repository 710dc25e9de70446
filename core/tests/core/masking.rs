use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use pipeline_core::mask::Masker;
use pipeline_core::secret::Secret;

fn masker(secrets: &[&str]) -> Masker {
    Masker::new(&secrets.iter().map(|&secret| secret.into()).collect::<Vec<Secret>>()).unwrap()
}

fn in_chunks(secrets: &[&str], output: &str, mut size: impl FnMut() -> usize) -> String {
    let mut masker = masker(secrets);
    let mut masked = Vec::new();
    let mut rest = output.as_bytes();
    while !rest.is_empty() {
        let (chunk, later) = rest.split_at(size().min(rest.len()));
        masker.push(chunk, &mut masked);
        rest = later;
    }
    masker.flush(&mut masked);
    String::from_utf8(masked).unwrap()
}

#[track_caller]
fn check(secrets: &[&str], output: &str, expected: &str) {
    assert_eq!(masker(secrets).text(output), expected);
    for size in [1, 2, 5, usize::MAX] {
        assert_eq!(in_chunks(secrets, output, || size), expected, "in chunks of {size}");
    }
}

#[test]
fn a_secret_is_hidden_and_its_neighbours_are_not() {
    check(&["hunter2"], "a hunter2, a hunter\nand hunter", "a ***, a hunter\nand hunter");
    check(&["pässwörd"], "é pässwörd\npässwörd\n", "é ***\n***\n");
    check(&["abcdef", "defghi", "abc"], "abcdefghi abcde", "*** ***de");
    check(&[], "as it is", "as it is");
}

#[test]
fn a_key_of_several_lines_is_hidden_whole_and_line_by_line() {
    let key = "-----BEGIN KEY-----\nMIIEvQIBADANBgkq\nab==\n-----END KEY-----\n";
    check(&[key], &format!("before\n{key}after"), "before\n***\nafter");
    check(&[key], &key.replace('\n', "\r\n"), "***\r\n");
    check(&[key], "line 2: MIIEvQIBADANBgkq.", "line 2: ***.");
    check(&[key], &format!("{:?}", key.trim()), "\"***\"");
}

#[test]
fn the_short_lines_of_a_json_secret_hide_nothing() {
    check(
        &["{\n  \"token\": \"s3cr3t-value\"\n}"],
        "fn main() {\n}\n\"token\": \"s3cr3t-value\"",
        "fn main() {\n}\n***",
    );
}

#[test]
fn url_encoded_forms_are_hidden() {
    for form in ["p%40ss%20w%2Frd%21", "p%40ss+w%2frd%21", "p%40ss%20w/rd%21", "p%40ss%20w%2Frd!"] {
        check(&["p@ss w/rd!"], &format!("?k={form}&x"), "?k=***&x");
    }
}

#[test]
fn the_escapes_of_common_tools_are_seen_through() {
    let secret = "it's ä/b&c:1";
    let in_json = [r"it's \u00e4/b&c:1", r"it's \u00e4\/b&c:1", r"it's ä/b\u0026c:1"];
    for form in in_json.into_iter().chain([r"it'\''s ä/b&c:1", "it's%20%C3%A4/b&c:1", "it&apos;s ä/b&amp;c:1"]) {
        check(&[secret], form, "***");
    }
    check(&["abcde"], &STANDARD.encode("u:abcde"), "dTp***Q==");
}

#[test]
fn base64_is_hidden_at_any_offset_and_however_it_is_wrapped() {
    let secret = "correct horse battery staple ??>>~~ ".repeat(3) + "end";
    check(&[&secret], &STANDARD.encode(&secret), "***");
    check(&[&secret], &STANDARD.encode(format!("{secret}\n")), "***");
    for user in ["", "a", "ab", "abc"] {
        for encoded in
            [STANDARD.encode(format!("{user}:{secret}!")), URL_SAFE_NO_PAD.encode(format!("{user}:{secret}"))]
        {
            let lines: Vec<_> = encoded.as_bytes().chunks(76).map(|line| str::from_utf8(line).unwrap()).collect();
            let masked = in_chunks(&[&secret], &lines.join("\n"), || 7);
            assert!(masked.contains("***") && masked.len() <= 14, "{masked}");
        }
    }
}

#[test]
fn only_what_could_start_a_secret_is_held_back_and_not_for_ever() {
    let mut masker = masker(&["hunter2"]);
    let mut masked = Vec::new();
    masker.push(b"waiting... hunt", &mut masked);
    assert_eq!(masked, b"waiting... ");
    masker.push(&[b'\n'; 10_000], &mut masked);
    assert_eq!(masked.len(), 15 + 10_000);
}

#[test]
fn any_cutting_gives_what_a_plain_search_gives() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut hidden = 0;
    for round in 0..400 {
        // Long texts in long pieces cross the stretches in which the masker searches.
        let (scale, letters) = if round % 4 == 0 { (40, "aabbcdddd\n") } else { (1, "aabbc\n") };
        let mut text = |length: std::ops::Range<usize>, of: &str| -> String {
            (0..rng.usize(length)).map(|_| rng.choice(of.chars().collect::<Vec<_>>()).unwrap()).collect()
        };
        let secrets = [text(1..5, "ab"), text(3..7, "abc")];
        let output = text(0..60 * scale, letters);
        let letters: Vec<(usize, char)> = output.char_indices().filter(|(_, c)| *c != '\n').collect();
        let mut is_hidden = vec![false; output.len()];
        for secret in &secrets {
            for window in
                letters.windows(secret.len()).filter(|window| window.iter().map(|(_, c)| *c).eq(secret.chars()))
            {
                is_hidden[window[0].0..=window[secret.len() - 1].0].fill(true);
            }
        }
        let shown = |(at, c): (usize, char)| match is_hidden[at] {
            false => c.to_string(),
            true if at > 0 && is_hidden[at - 1] => String::new(),
            true => "***".into(),
        };
        let expected: String = output.char_indices().map(shown).collect();
        hidden += expected.matches("***").count();
        assert_eq!(
            in_chunks(&[&secrets[0], &secrets[1]], &output, || rng.usize(1..6 * scale * scale)),
            expected,
            "{secrets:?} in {output:?}"
        );
    }
    assert!(hidden > 400);
}
