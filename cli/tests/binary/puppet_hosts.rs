//! What a host must bring for real Puppet code: services, the core types, and the right Puppet.

use crate::harness::{LocalFleet, assert_has};

const RESTART_SSHD: &str = "file { '/etc/ssh/sshd_config.d/base.conf': content => \"X11Forwarding no\\n\" }
~> service { 'ssh': ensure => running }";

fn sshd_process(local: &LocalFleet) -> String {
    local.cli("hosts ssh FLEET -- cat /run/sshd.pid").success()
}

#[test]
fn a_docker_host_survives_a_restart_of_sshd_and_gets_the_core_types() {
    let local = LocalFleet::with("{}");
    let before = sshd_process(&local);
    let core_types = "
host { 'db.test': ip => '192.0.2.1', target => '/hosts' }
mount { '/mnt': ensure => defined, device => 'tmpfs', fstype => 'tmpfs', options => 'defaults' }
ssh_authorized_key { 'one': user => 'root', type => 'ssh-ed25519', key => 'AAAA' }
sshkey { 'db.test': type => 'ssh-ed25519', key => 'AAAA' }
@cron { 'nightly': command => '/bin/true' }";
    let applied = local.apply(&format!("{RESTART_SSHD}{core_types}"), "").exits(0);
    assert_has(&applied.stderr, "Installing puppet-module-puppetlabs-cron-core");
    assert_ne!(sshd_process(&local), before);
    assert_eq!(
        local.containers.shell(
            1,
            "cat /hosts /etc/fstab /root/.ssh/* /etc/ssh/ssh_known_hosts | grep -c -e db.test -e /mnt -e 'AAAA one'"
        ),
        "4"
    );

    local.containers.shell(1, "mv /usr/bin/apt-get /");
    let missing = local.apply("mailalias { 'a': recipient => 'b' }", "").exits(1).stderr;
    assert_has(&missing, "install the package `puppet-module-puppetlabs-mailalias-core`");
}

#[test]
fn with_systemd_as_its_init_a_docker_host_runs_units() {
    let local = LocalFleet::with("{}, init: systemd");
    let before = sshd_process(&local);
    let unit = "
file { '/etc/systemd/system/idle.service': content => \"[Service]\\nExecStart=/bin/sleep 600\\n[Install]\\nWantedBy=multi-user.target\\n\" }
-> service { 'idle': ensure => running, enable => true, provider => systemd }";
    local.apply(&format!("{RESTART_SSHD}{unit}"), "--idempotent").success();
    assert_ne!(sshd_process(&local), before);
    assert_eq!(local.containers.shell(1, "cat /proc/1/comm; systemctl is-active idle"), "systemd\nactive");
}

/// A package that is built here stands in for OpenVox's, which has its own Ruby under /opt/puppetlabs.
#[test]
fn the_package_and_the_version_of_puppet_can_be_chosen() {
    let local = LocalFleet::with("{}");
    local.containers.shell(
        1,
        r#"mkdir -p /source/p/DEBIAN /source/p/opt/puppetlabs/bin /source/p/opt/puppetlabs/puppet/bin; cd /source
ln -s /usr/bin/puppet p/opt/puppetlabs/bin/puppet
for version in 8.2.0 8.20.0; do
  printf '#!/bin/sh\necho %s > /used; exec /usr/bin/ruby "$@"\n' $version > p/opt/puppetlabs/puppet/bin/ruby
  chmod +x p/opt/puppetlabs/puppet/bin/ruby
  printf 'Package: openvox-agent\nVersion: %s-1\nArchitecture: all\nMaintainer: none\nDescription: none\n' $version > p/DEBIAN/control
  dpkg-deb -b p $version.deb
  { cat p/DEBIAN/control; printf 'Filename: ./%s\nSize: %s\nSHA256: %.64s\n\n' $version.deb $(stat -c %s $version.deb) "$(sha256sum $version.deb)"; } >> Packages
done
rm -f /etc/apt/sources.list.d/*; echo 'deb [trusted=yes] file:/source ./' > /etc/apt/sources.list"#,
    );
    let apply = |install: &str| {
        local.sandbox.write("step.yml", format!("install: {install}"));
        local.apply("", "--file step.yml")
    };
    assert_has(
        &apply("{ package: openvox-agent, version: 9 }").exits(1).stderr,
        "have no openvox-agent 9; they have: 8.20.0-1 8.2.0-1",
    );
    assert_has(&apply("{ package: openvox-agent, version: 8.2 }").exits(0).stderr, "Installing openvox-agent 8.2");
    assert_eq!(local.containers.shell(1, "cat /used"), "8.2.0");
    assert!(!apply("{ version: 7.23 }").exits(0).stderr.contains("Installing"));
    apply("{ package: '--purge' }").refused("is not a package's name or version");
}
