//! Hosts to apply Puppet code to, and encrypted data for that code.

use super::{Containers, Output, Sandbox};

/// A fleet that was made with no server.
pub struct LocalFleet {
    pub sandbox: Sandbox,
    pub containers: Containers,
}

impl LocalFleet {
    /// `hosts` may go on with further arguments of `provision`.
    pub fn with(hosts: &str) -> Self {
        let local = Self { sandbox: Sandbox::new(), containers: Containers::new() };
        local.sandbox.write(
            "fleet.yml",
            local.containers.fill(&format!("{{ fleet: FLEET, provider: docker, image: 'IMAGE', hosts: {hosts} }}")),
        );
        local.cli("hosts provision fleet.yml").success();
        local
    }

    pub fn cli(&self, line: &str) -> Output {
        self.sandbox.run(&mut self.sandbox.pipeline(&self.containers.fill(line).split(' ').collect::<Vec<_>>()))
    }

    pub fn apply(&self, manifest: &str, options: &str) -> Output {
        self.sandbox.write("code/manifests/site.pp", manifest);
        self.cli(format!("puppet apply FLEET --path code --json {options}").trim())
    }
}

/// A hierarchy with one encrypted file, whose keys are where a Puppet server has them.
pub const EYAML_HIERARCHY: &str = "
version: 5
hierarchy:
  - name: secrets
    lookup_key: eyaml_lookup_key
    path: secrets.eyaml
    options:
      pkcs7_private_key: /etc/puppetlabs/puppet/eyaml/private_key.pkcs7.pem
      pkcs7_public_key: /etc/puppetlabs/puppet/eyaml/public_key.pkcs7.pem
  - { name: common, data_hash: yaml_data, path: common.yaml }
";

/// Where [`encrypted`] keeps the private key, from the sandbox.
pub const EYAML_KEY: &str = "keys/private_key.pkcs7.pem";

/// As the real `eyaml` encrypts it. The first call makes the keys.
pub fn encrypted(sandbox: &Sandbox, text: &str) -> String {
    sandbox.shell(&format!("[ -d keys ] || eyaml createkeys >&2; eyaml encrypt -o string -s '{text}'"))
}

pub fn write_all(sandbox: &Sandbox, folder: &str, files: &[(&str, &str)]) {
    for (path, content) in files {
        sandbox.write(&format!("{folder}/{path}"), content);
    }
}
