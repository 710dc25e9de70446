//! The files of layers, their placeholders, and templates.

use pipeline_core::definition::settings::{Declared, Settings};
use pipeline_core::settings::{Subject, render};

fn read(name: &str, bytes: &[u8]) -> Result<Settings, String> {
    let subject = Subject { environment: None, application: "shop", host: None };
    Declared::new(".").settings(subject, &[(name.to_owned(), bytes.to_vec())].into()).map_err(|error| error.to_string())
}

#[track_caller]
fn check(name: &str, bytes: &[u8], expected: &str) {
    let found = read(name, bytes).and_then(|settings| match settings.problem(false) {
        Some(problem) => Err(problem),
        None => Ok(settings
            .on(None, &|_| None)
            .variables()
            .iter()
            .map(|(name, value)| format!("{name}={value};"))
            .collect()),
    });
    match found {
        Ok::<String, _>(variables) => assert_eq!(variables, expected),
        Err(problem) => assert!(problem.contains(expected) && !expected.is_empty(), "{problem}"),
    }
}

#[test]
fn layers_are_read_as_people_write_them() {
    let properties = |bytes: &[u8], expected| check("general.properties", bytes, expected);
    properties(b"a = Z\xc3\xbcrich\nb = caf\xe9", "byte 0xE9 is not UTF-8");
    properties(b"a = 5 \x80", "byte 0x80 is not UTF-8");
    properties(b"\xef\xbb\xbf# note\r\na.b = 1,\\\r\n  2\r\nc:\\u00e9\r\nd\r\n", "A_B=1,2;C=é;D=;");
    properties(b"a = 1\\\n\nb = \\\n  #fff\nc = \\ x \n", "A=1;B=#fff;C= x ;");
    properties(b"name = Zo\xeb", "NAME=Zoë;");
    properties(b"shop::web::port=80\nurl:http://x/a::b", "SHOP_WEB_PORT=80;URL=http://x/a::b;");
    properties(b"path = /x\nld.preload = y\npipeline.run = 9", "");
    properties(b"a = ${b}/$${c}\nb = $${a}", "A=${a}/${c};B=${a};");
    properties(b"a.b = 1\n\nA_B = 2", "general.properties:3:1");
    properties(b"\na = ${b}\nb = ${a}", "general.properties:2: `a` refers to itself");
    properties(b"a = ${catalina.home}", "refers to `catalina.home`, which no layer sets");
    let bomb: String = (0..12).map(|n| format!("k{n} = {}\n", format!("${{k{}}}", n + 1).repeat(50))).collect();
    properties(format!("{bomb}k12 =").as_bytes(), "more than 1000 references");
    check(
        "general.yml",
        b"a: { b: 1.20, c: no }\nd: [x, 2]\ne::f: { g: 1 }",
        r#"A_B=1.20;A_C=no;D=["x",2];E_F={"g":1};"#,
    );
    check("general.yml", b"- a", "expected a mapping");
}

#[test]
fn a_filter_keeps_a_value_text_in_its_format() {
    let settings = read("general.yml", "v: \"it's <é>\\n\\\"&\"".as_bytes()).unwrap();
    let filled = |template| {
        render("t", template, &settings.on(None, &|_| None), &|_| None).unwrap_or_else(|error| error.to_string())
    };
    assert_eq!(filled("${v|json}"), r#""it's <é>\n\"&""#);
    assert_eq!(filled("${v | xml}"), "it&apos;s &lt;é&gt;\n&quot;&amp;");
    assert_eq!(filled("${v|shell}"), "'it'\\''s <é>\n\"&'");
    assert_eq!(filled("${v|url}"), "it%27s%20%3C%C3%A9%3E%0A%22%26");
    assert_eq!(filled("${v|properties}"), r#"it's <\u00e9>\u000a"&"#);
    assert!(filled("\n${v|yaml}").starts_with("t:2: there is no filter `yaml`"));
}
