//! A repository's own settings for puppet-lint: its `.puppet-lint.rc`, and what its Rakefile says in the usual words.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use pipeline_core::text::wording::listed;

/// A Rakefile that loads one of these gets their `lint` task, which has settings of its own.
const RAKE_LIBRARIES: [&str; 2] = ["puppetlabs_spec_helper/rake_tasks", "voxpupuli/test/rake"];
const OFF_IN_RAKE_LIBRARIES: [&str; 4] =
    ["140chars", "class_inherits_from_params_class", "documentation", "single_quote_string_with_variables"];
const IGNORED_BY_RAKE_LIBRARIES: [&str; 6] = ["bundle/*", "pkg/*", "spec/*", "tests/*", "types/*", "vendor/*"];

/// puppet-lint refuses an option that switches on any other check.
const OFF_BY_DEFAULT: [&str; 4] =
    ["80chars", "class_inherits_from_params_class", "code_on_top_scope", "quoted_booleans"];

#[derive(Debug, Default)]
pub struct LintSettings {
    /// The paths in the settings start here.
    pub folder: PathBuf,
    pub fail_on_warnings: bool,
    /// The name of a check, and whether it is on. A later entry wins.
    switches: Vec<(String, bool)>,
    only_checks: Option<Vec<String>>,
    ignored_paths: Vec<String>,
    /// Options that are passed on as they are.
    others: Vec<String>,
}

fn text_of(file: &Path) -> String {
    pipeline_core::text::decode(&std::fs::read(file).unwrap_or_default()).unwrap_or_else(|bad| bad.text)
}

impl LintSettings {
    /// From the nearest folder of the repository that has any.
    pub fn nearest(root: &Path) -> Self {
        let top = crate::puppet::git::top_of(root).unwrap_or(root);
        for folder in root.ancestors().take_while(|folder| folder.starts_with(top)) {
            let options = folder.join(".puppet-lint.rc");
            let rakefile = text_of(&folder.join("Rakefile"));
            let mentions_lint = RAKE_LIBRARIES.iter().chain(&["PuppetLint"]).any(|word| rakefile.contains(word));
            if options.exists() || mentions_lint {
                return Self { folder: folder.into(), ..Self::read(&text_of(&options), &rakefile) };
            }
        }
        Self { folder: root.into(), ..Self::default() }
    }

    pub fn read(options: &str, rakefile: &str) -> Self {
        let mut settings = Self::default();
        settings.read_rakefile(rakefile);
        options.lines().for_each(|line| settings.read_option(line.trim()));
        settings
    }

    /// What would edit files or change the form of the output is left out.
    fn read_option(&mut self, line: &str) {
        let (option, value) = line.split_once(['=', ' ']).unwrap_or((line, ""));
        let value = value.trim().trim_matches(['"', '\'']);
        let items = || value.split(',').map(|item| item.trim().to_owned());
        match option {
            "--fail-on-warnings" => self.fail_on_warnings = true,
            "--only-checks" => self.only_checks = Some(items().collect()),
            "--ignore-paths" => self.ignored_paths.extend(items()),
            "--relative" => self.others.push(option.into()),
            "--error-level" | "--load" | "--load-from-puppet" => self.others.push(format!("{option}={value}")),
            "--no-config" => {}
            // puppet-lint takes a shortened option, so `-check` may be missing.
            _ => {
                match (option.strip_prefix("--no-"), option.strip_prefix("--").and_then(|it| it.strip_suffix("-check")))
                {
                    (Some(check), _) => self.switches.push((check.trim_end_matches("-check").into(), false)),
                    (None, Some(check)) => self.switches.push((check.into(), true)),
                    (None, None) => {}
                }
            }
        }
    }

    /// The Rakefile is read as text, and never run.
    fn read_rakefile(&mut self, rakefile: &str) {
        let lines = rakefile.lines().filter(|line| !line.trim_start().starts_with('#'));
        let code = Vec::from_iter(lines).join("\n");
        if RAKE_LIBRARIES.iter().any(|library| code.contains(library)) {
            self.switches.extend(OFF_IN_RAKE_LIBRARIES.map(|check| (check.into(), false)));
            self.ignored_paths.extend(IGNORED_BY_RAKE_LIBRARIES.map(String::from));
        }
        for line in code.lines().filter(|line| line.contains("PuppetLint.configuration")) {
            let words = line.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            let checks = words.filter_map(|word| word.strip_prefix("disable_")).filter(|check| *check != "checks");
            self.switches.extend(checks.map(|check| (check.into(), false)));
        }
        self.switches.extend(assigned(&code, ".disable_checks").into_iter().map(|check| (check, false)));
        self.ignored_paths.extend(assigned(&code, ".ignore_paths"));
        let without_spaces = code.replace(' ', "");
        self.fail_on_warnings = code.contains("PuppetLint") && without_spaces.contains(".fail_on_warnings=true");
    }

    /// For puppet-lint's `--config`, given the checks that it has. It would refuse an option for any other.
    pub fn as_options(&self, installed: &BTreeSet<&str>) -> Vec<String> {
        let mut options = self.others.clone();
        options.retain(|option| {
            let plugin = option.strip_prefix("--load=").filter(|file| !self.folder.join(file).exists());
            plugin.inspect(|file| tell!("warning: the lint settings load {file}, which does not exist")).is_none()
        });
        options.extend(self.only_checks.as_ref().map(|checks| format!("--only-checks={}", checks.join(","))));
        let mut wanted: BTreeSet<&str> = self.only_checks.iter().flatten().map(String::as_str).collect();
        for (check, is_on) in &self.switches {
            if *is_on {
                wanted.insert(check);
            } else {
                wanted.remove(check.as_str());
            }
        }
        let off = self.switches.iter().map(|(check, _)| check.as_str()).filter(|check| !wanted.contains(check));
        options.extend(off.filter(|check| installed.contains(check)).map(|check| format!("--no-{check}-check")));
        let on = wanted.intersection(installed).filter(|check| OFF_BY_DEFAULT.contains(check));
        options.extend(on.map(|check| format!("--{check}-check")));
        let missing = Vec::from_iter(wanted.difference(installed));
        if !missing.is_empty() {
            tell!("warning: puppet-lint has no plug-in here for {}, which the lint settings ask for", listed(missing));
        }
        let ignored = Some(self.ignored_paths.join(",")).filter(|paths| !paths.is_empty());
        options.into_iter().chain(ignored.map(|paths| format!("--ignore-paths={paths}"))).collect()
    }
}

/// The items of the list literals that Ruby code assigns to a setting, such as `['a', "b"]` or `%w[a b]`.
fn assigned(code: &str, setting: &str) -> Vec<String> {
    let list = |after: &str| {
        let value = after.trim_start_matches([' ', '+']).strip_prefix('=')?.trim_start();
        let (items, _) = value.strip_prefix("%w").unwrap_or(value).strip_prefix(['[', '('])?.split_once([']', ')'])?;
        let words = items.split(|c: char| c.is_whitespace() || c == ',');
        Some(Vec::from_iter(words.map(|word| word.trim_matches(['"', '\'', ':']).to_owned())))
    };
    code.split(setting).skip(1).filter_map(list).flatten().filter(|item| !item.is_empty()).collect()
}
