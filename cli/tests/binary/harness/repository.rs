use super::Sandbox;

/// A bare repository, and a clone from which commits are pushed to it.
pub struct Repository<'a> {
    sandbox: &'a Sandbox,
    name: String,
    pub url: String,
}

impl<'a> Repository<'a> {
    pub fn new(sandbox: &'a Sandbox, name: &str) -> Self {
        sandbox.write(
            ".gitconfig",
            "[user]\nname = Test Author\nemail = author@example.org\n[protocol \"file\"]\nallow = always\n",
        );
        sandbox.shell(&format!("git init -q --bare -b main {name}.git; git init -q -b main {name}"));
        let repository = Self::reopen(sandbox, name);
        repository.shell(&format!("git remote add origin {}", repository.url));
        repository
    }

    /// One that has been made before.
    pub fn reopen(sandbox: &'a Sandbox, name: &str) -> Self {
        Self { sandbox, name: name.into(), url: sandbox.path(&format!("{name}.git")).to_str().unwrap().into() }
    }

    /// Runs in the clone.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.sandbox.shell(&format!("cd {}\n{script}", self.name))
    }

    /// Commits the files to the current branch, pushes it, and returns the commit.
    #[track_caller]
    pub fn push(&self, files: &[(&str, &str)]) -> String {
        for (path, content) in files {
            self.sandbox.write(&format!("{}/{path}", self.name), content);
        }
        self.shell(
            "git add -A; git commit -q --allow-empty -m 'A change'; git push -qf origin HEAD; git rev-parse HEAD",
        )
    }
}
