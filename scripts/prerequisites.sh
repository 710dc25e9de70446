# Sourced by the other scripts: installs what is missing, from Debian's or Ubuntu's packages.
# shellcheck shell=bash

# need PACKAGE:PROGRAM... installs each package whose program, a name or a glob, is not there.
need() {
  local pair missing=() as_root=()
  for pair in "$@"; do
    command -v "${pair#*:}" >/dev/null || compgen -G "${pair#*:}" | grep -q '^/' || missing+=("${pair%%:*}")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if ! command -v apt-get >/dev/null; then
    echo "Install these, then run this again: ${missing[*]}" >&2
    exit 2
  fi
  echo "Installing ${missing[*]}" >&2
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

need_toolchain() {
  if ! command -v cargo >/dev/null; then
    echo "Install Rust 1.95 or later with rustup, then run this again." >&2
    exit 2
  fi
  need build-essential:cc git:git
  # Cargo keeps separate build products for each compiler wrapper, so every script uses the same one.
  if clippy-driver --version >/dev/null 2>&1; then
    export RUSTC_WORKSPACE_WRAPPER=$PWD/scripts/lint-while-building
  fi
}

free_port() {
  python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}
