# Runs as root on a host, after install.sh: ROOT PACKAGE VERSION REPOSITORY
# Installs Puppet, unpacks standard input into a new folder beside ROOT, and prints that folder.
# shellcheck shell=sh
set -eu
install_puppet "$2" "$3" "$4" || exit

mkdir -p "$(dirname "$1")"
find "$(dirname "$1")" -maxdepth 1 -path "$1.incoming.*" -mtime +0 -exec rm -rf {} +
incoming=$(mktemp -d "$1.incoming.XXXXXX")
if ! tar -x -m -p --no-same-owner -f - -C "$incoming"; then
  rm -rf "$incoming"
  exit 1
fi
echo "pipeline-apply:$incoming"
