//! The lines of a failed stage's log that most likely say why.

const SHOWN: usize = 12;
const SIGNS: [&str; 12] = [
    "error",
    "fail",
    "fatal",
    "panic",
    "exception",
    "assert",
    "traceback",
    "not ok",
    "not found",
    "denied",
    "expected",
    "✗",
];

fn is_informative(line: &str) -> bool {
    let line = line.to_lowercase();
    // As in `0 failed` and `errors: 0`.
    let is_count_of_none = |at: usize, sign: &str| {
        let after = line[at + sign.len()..].trim_start_matches(|c: char| c.is_alphabetic() || ":= ".contains(c));
        line[..at].split_whitespace().next_back() == Some("0") || (after.starts_with('0') && !after.starts_with("0x"))
    };
    !line.ends_with(" ok")
        && SIGNS.iter().any(|sign| line.match_indices(sign).any(|(at, _)| !is_count_of_none(at, sign)))
}

/// `output` is what the last step printed. The first signs of trouble are its cause, and the last lines its sum.
pub fn telling_lines(output: &str) -> Vec<String> {
    let lines =
        output.lines().filter_map(|line| line.trim_end().rsplit('\r').next()).filter(|line| !line.trim().is_empty());
    let lines: Vec<&str> = lines.collect();
    let mut chosen: Vec<usize> = (0..lines.len()).filter(|&at| is_informative(lines[at])).take(SHOWN - 3).collect();
    chosen.extend(lines.len().saturating_sub(if chosen.is_empty() { SHOWN } else { 3 })..lines.len());
    chosen.sort();
    chosen.dedup();
    chosen
        .into_iter()
        .map(|at| lines[at].chars().filter(|c| !c.is_control() || *c == '\t').take(300).collect())
        .collect()
}
