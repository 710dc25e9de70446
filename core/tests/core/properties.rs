//! `.properties` files, beside Java's own reading of them.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::{Command, Stdio};

use pipeline_core::formats::properties::{logical_lines, split, unescaped};

/// Each stands for itself in a file.
const PIECES: [&str; 30] = [
    "a",
    "b",
    "key",
    "é",
    "😀",
    " ",
    "  ",
    "\t",
    "\u{c}",
    "\u{a0}",
    "\u{b}",
    "\u{2003}",
    "\n",
    "\n",
    "\n",
    "\r\n",
    "\r",
    "=",
    ":",
    "#",
    "!",
    ",",
    "\\",
    "\\\\",
    "\\\n",
    "\\\r\n",
    "\\n",
    "\\u00e9",
    "\\u+",
    "\\ud83d\\ude00",
];

/// `None` for a file that is refused.
type Read = Option<BTreeMap<String, String>>;

fn ours(file: &str) -> Read {
    let text = pipeline_core::text::decode(file.as_bytes()).unwrap();
    let pair = |(_, line): &(_, String)| {
        let (key, value) = split(line);
        // Each has its own sign for half of a surrogate pair.
        let read = |text| Some(unescaped(text)?.replace(char::REPLACEMENT_CHARACTER, "?"));
        read(key).zip(read(value))
    };
    logical_lines(&text).iter().map(pair).collect()
}

fn javas(files: &[String]) -> Vec<Read> {
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/core/ReadProperties.java");
    let mut java = Command::new("java").arg(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    java.stdin.take().unwrap().write_all(files.join("\0").as_bytes()).unwrap();
    let output = java.wait_with_output().unwrap();
    assert!(output.status.success());
    let read = |answer: &str| {
        let texts: Vec<&str> = answer.strip_prefix('\u{1}')?.split_terminator('\u{1}').collect();
        Some(texts.chunks(2).map(|pair| (pair[0].into(), pair[1].into())).collect())
    };
    String::from_utf8(output.stdout).unwrap().split_terminator('\0').map(read).collect()
}

#[test]
fn random_files_are_read_as_java_reads_them() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut file = |_| String::from_iter((0..random.usize(..25)).map(|_| PIECES[random.usize(..PIECES.len())]));
    // Java takes a last line that is one backslash for a setting without a name, so no file ends like that.
    let files: Vec<String> =
        (0..20_000).map(|number| file(number) + if number % 2 == 0 { "\n#" } else { "x\\" }).collect();
    let expected = javas(&files);
    assert_eq!(expected.len(), files.len());
    assert!(expected.iter().flatten().filter(|settings| settings.len() > 1).count() > 5000);
    for (file, expected) in files.iter().zip(expected) {
        assert_eq!(ours(file), expected, "{file:?}");
    }
}
