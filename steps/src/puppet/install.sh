# Runs as root on a host. Installs Puppet if it is missing.
# shellcheck shell=sh
set -eu
PATH=$PATH:/opt/puppetlabs/bin:/usr/local/bin:/usr/sbin:/sbin

install_with_apt() {
  export DEBIAN_FRONTEND=noninteractive
  get() { apt-get -qq -y -o DPkg::Lock::Timeout=300 --no-install-recommends "$@"; }
  # The package lists of a new host may be missing or old. Older releases call the package puppet.
  get install puppet-agent || { get update && { get install puppet-agent || get install puppet; }; }
}

install_with_dnf() {
  # Red Hat's family has it in EPEL, and its smallest images have no tar.
  dnf -q -y install puppet tar || { dnf -q -y install epel-release && dnf -q -y install puppet tar; }
}

if ! command -v puppet >/dev/null; then
  echo "Installing Puppet" >&2
  if command -v apt-get >/dev/null; then
    install_with_apt
  elif command -v dnf >/dev/null; then
    install_with_dnf
  else
    echo "Puppet is not installed, and this host has neither apt nor dnf" >&2
    exit 1
  fi </dev/null >&2
fi
