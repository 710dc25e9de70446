# Goes before a script that runs as root on a host.
# shellcheck shell=sh
PATH=$PATH:/opt/puppetlabs/bin:/usr/local/bin:/usr/sbin:/sbin

apt_get() {
  DEBIAN_FRONTEND=noninteractive apt-get -qq -y -o DPkg::Lock::Timeout=300 --no-install-recommends "$@"
}

# NAME. The package lists of a new host may be missing or old.
install_package() {
  apt_get install "$1" || { apt_get update && apt_get install "$1"; }
}

# VERSION WANTED: 7.23.0-1 is 7, 7.23 and 7.23.0, but not 7.2. Any version will do if none is wanted.
is_version() {
  [ -n "$1" ] && case ${1#*:} in "$2" | "$2"[.+~-]*) ;; *) [ -z "$2" ] ;; esac
}

package_version() {
  if command -v dpkg-query >/dev/null; then
    dpkg-query -W -f '${db:Status-Status} ${Version}\n' "$1" 2>/dev/null | sed -n 's/^installed //p'
  elif rpm -q "$1" >/dev/null 2>&1; then
    rpm -q --qf '%{VERSION}\n' "$1"
  fi
}

# PACKAGE VERSION
has_puppet() {
  command -v puppet >/dev/null || return
  if [ -n "$1" ]; then
    is_version "$(package_version "$1")" "$2"
  else
    [ -z "$2" ] || is_version "$(puppet --version)" "$2"
  fi
}

# PACKAGE VERSION REPOSITORY
install_with_apt() {
  if [ -n "$3" ]; then
    release=$(mktemp -d)/release.deb
    /usr/lib/apt/apt-helper -qq download-file "$3" "$release" && dpkg -i "$release" && apt_get update || return
    rm -r "${release%/*}"
  fi
  if [ -z "$1$2" ]; then
    # Older releases call the package puppet.
    install_package puppet-agent || apt_get install puppet
  elif [ -z "$2" ]; then
    install_package "$1"
  else
    apt_get update
    offered=$(apt-cache madison "${1:-puppet-agent}" | cut -d'|' -f2 | xargs)
    for candidate in $offered; do
      if is_version "$candidate" "$2"; then
        apt_get --allow-downgrades install "${1:-puppet-agent}=$candidate"
        return
      fi
    done
    echo "the host's package sources have no ${1:-puppet-agent} $2; they have: ${offered:-none}"
    return 1
  fi
}

# PACKAGE VERSION REPOSITORY. Red Hat's family has Puppet in EPEL, and its smallest images have no tar.
install_with_dnf() {
  [ -z "$3" ] || dnf -q -y install "$3" || return
  name=${1:-puppet}
  case $2 in "") ;; *.*.*) name=$name-$2 ;; *) name="$name-$2.*" ;; esac
  dnf -q -y install "$name" tar || { dnf -q -y install epel-release && dnf -q -y install "$name" tar; }
}

# PACKAGE VERSION REPOSITORY, each of which may be empty. Does nothing if the host has what is wanted.
install_puppet() {
  has_puppet "$1" "$2" && return
  echo "Installing ${1:-Puppet}${2:+ $2}"
  if command -v apt-get >/dev/null; then
    install_with_apt "$@" || return
  elif command -v dnf >/dev/null; then
    install_with_dnf "$@" || return
  else
    echo "${1:-Puppet} is not installed, and this host has neither apt nor dnf"
    return 1
  fi
  has_puppet "$1" "$2" || { echo "installing ${1:-Puppet} did not give the host Puppet${2:+ $2}"; return 1; }
} </dev/null >&2
