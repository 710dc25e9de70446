# Runs as root on a host, after install.sh. Unpacks standard input into a new folder beside $1, and
# prints that folder.
# shellcheck shell=sh
set -eu

mkdir -p "$(dirname "$1")"
find "$(dirname "$1")" -maxdepth 1 -path "$1.incoming.*" -mtime +0 -exec rm -rf {} +
incoming=$(mktemp -d "$1.incoming.XXXXXX")
if ! tar -x -m -p --no-same-owner -f - -C "$incoming"; then
  rm -rf "$incoming"
  exit 1
fi
echo "pipeline-apply:$incoming"
