//! Prints how often each word of standard input occurs, the most frequent first.

use std::collections::HashMap;

fn count(text: &str) -> Vec<(usize, String)> {
    let mut counts: HashMap<String, usize> = HashMap::new();
    for word in text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()) {
        *counts.entry(word.to_lowercase()).or_default() += 1;
    }
    let mut ranked: Vec<_> = counts.into_iter().map(|(word, times)| (times, word)).collect();
    ranked.sort_by(|a, b| b.0.cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
    ranked
}

fn main() -> std::io::Result<()> {
    for (times, word) in count(&std::io::read_to_string(std::io::stdin())?) {
        println!("{times} {word}");
    }
    Ok(())
}

#[test]
fn case_and_punctuation_do_not_make_another_word() {
    assert_eq!(count("Été, été! Hiver."), [(2, "été".into()), (1, "hiver".into())]);
}

#[test]
fn ties_are_in_alphabetical_order() {
    assert_eq!(count("b a"), [(1, "a".into()), (1, "b".into())]);
}
