//! What runs a script: its `#!` line, or the value of `shell`.

/// Each takes `-e`, and then stops at the first failing command.
const SHELLS: &[&str] =
    &["ash", "bash", "csh", "dash", "ksh", "mksh", "pdksh", "posh", "rbash", "sh", "tcsh", "yash", "zsh"];

/// Each takes `-o pipefail`.
const SHELLS_WITH_PIPEFAIL: &[&str] = &["bash", "ksh", "mksh", "rbash", "zsh"];

/// Programs that only start the one that they are given.
const LAUNCHERS: &[&str] = &["busybox", "env", "ionice", "nice", "nohup", "setsid", "stdbuf", "sudo", "timeout"];

#[derive(Debug, PartialEq)]
pub struct Interpreter {
    /// The program and its arguments. The script's path goes after them.
    pub command: Vec<String>,
    pub is_shell: bool,
}

fn file_name(program: &str) -> &str {
    program.rsplit('/').next().unwrap_or(program)
}

/// Without the version in a name such as `bash-5.2` or `ksh93`.
fn plain_name(program: &str) -> &str {
    file_name(program).trim_end_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '-')
}

fn is_shell(program: &str) -> bool {
    SHELLS.contains(&plain_name(program))
}

impl Interpreter {
    /// For the value of `shell`, which is a program and its options. `None` if it names no program.
    pub fn named(shell: &str) -> Option<Self> {
        let mut interpreter = Self::of(&format!("#!{}", shell.trim()))?;
        let has_pipefail = interpreter.command.iter().any(|word| SHELLS_WITH_PIPEFAIL.contains(&plain_name(word)));
        if interpreter.is_shell && has_pipefail && !shell.contains("pipefail") {
            interpreter.command.extend(["-o".into(), "pipefail".into()]);
        }
        Some(interpreter)
    }

    /// Whether it knows only the syntax of POSIX.
    pub fn is_plain_sh(&self) -> bool {
        self.is_shell && self.command.iter().any(|word| matches!(plain_name(word), "sh" | "dash"))
    }

    /// The ending without which the interpreter refuses a file.
    pub fn file_ending(&self) -> &'static str {
        if self.command.iter().any(|word| plain_name(word) == "pwsh") { ".ps1" } else { "" }
    }

    /// `None` for a script without such a line. A line such as `#! Do not edit` is only a comment.
    pub fn of(script: &str) -> Option<Self> {
        let lines = script.lines().map(str::trim).filter(|line| !line.is_empty());
        let mut comments = lines.map_while(|line| line.strip_prefix('#'));
        // After another comment, only a line that cannot be meant as one counts.
        let first = comments.next()?.strip_prefix('!');
        let line = first.or_else(|| comments.find(|line| line.starts_with("!/"))?.strip_prefix('!'))?;
        let line = line.split(" #").next()?;
        let mut words: Vec<&str> = line.split_whitespace().collect();
        let program = *words.first()?;
        if !program.starts_with(['/', '.']) && !line.starts_with(char::is_alphanumeric) && !is_shell(program) {
            return None;
        }
        let is_launched = LAUNCHERS.contains(&file_name(program));
        let arguments = line.trim_start()[program.len()..].trim();
        let is_shell =
            is_shell(program) || (is_launched && words[1..].iter().any(|word| is_shell(word.trim_start_matches("-S"))));
        if is_shell {
            // These would end the options.
            words.pop_if(|last| matches!(*last, "-" | "--"));
        }
        // `env -S` splits the rest itself, and knows quotes.
        if is_launched && arguments.starts_with("-S") && arguments.contains(['"', '\'']) {
            words = vec![program, arguments];
        }
        words.extend(is_shell.then_some("-e"));
        Some(Self { command: words.into_iter().map(String::from).collect(), is_shell })
    }

    /// Whether the script is a `#!` line and nothing else, as the first item of a list of commands may be.
    pub fn is_all_of(script: &str) -> bool {
        script.trim().lines().count() == 1 && Self::of(script).is_some()
    }

    /// Arguments for `/bin/sh` that run the script in this file.
    /// So a missing interpreter fails like any missing command.
    pub fn arguments_for_sh(self, file: String) -> Vec<String> {
        ["-c", r#"exec "$@""#, "sh"].map(String::from).into_iter().chain(self.command).chain([file]).collect()
    }

    /// A command that runs the script where no file can be written.
    pub fn command_without_file(self, script: &str) -> Vec<String> {
        match self.is_shell {
            true => self.command.into_iter().chain(["-c".into(), script.into()]).collect(),
            false => {
                let piped = ["/bin/sh", "-c", r#"printf '%s\n' "$0" | "$@""#, script];
                piped.map(String::from).into_iter().chain(self.command).collect()
            }
        }
    }
}
