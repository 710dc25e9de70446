# Goes before a script that runs on a host, and lets the end of its standard input cancel its work.
# shellcheck shell=sh

# By descent, because Puppet gives each command that it runs a session of its own.
family() {
  echo "$1"
  grep -l "^PPid:[[:space:]]*$1\$" /proc/[0-9]*/status | cut -d/ -f3 | while read -r child; do family "$child"; done
}

# FOLDER COMMAND...: a cancel ends the command with all that it has started, and removes the folder.
until_hung_up() {
  leftover=$1
  shift
  exec 3<&0
  "$@" </dev/null 3<&- 2>&1 &
  worker=$!
  (
    read -r _ <&3
    trap '' TERM HUP
    to_end=$(family "$worker")
    # shellcheck disable=SC2086
    { kill -TERM $to_end; sleep 2; kill -KILL $to_end; }
    rm -rf "$leftover"
  ) >/dev/null 2>&1 &
  watcher=$!
  wait "$worker"
  ended=$?
  kill "$watcher" 2>/dev/null
  return "$ended"
}

