# Runs as root on a host, after lifeline.sh: HOME SIZE ACTION
# Reads an archive of SIZE bytes. Its `recipe`, if it has one, takes the place of HOME, and its `step`
# is run there. The end of standard input cancels it.
# shellcheck shell=sh
home=$1 size=$2 action=$3
PATH=$PATH:/opt/puppetlabs/bin:/usr/local/bin:/usr/sbin:/sbin
mkdir -p "${home%/*}" && incoming=$(mktemp -d "$home.incoming.XXXXXX") || exit
trap 'rm -rf "$incoming"' EXIT
head -c "$size" >"$incoming/parcel" && tar -x -m -p --no-same-owner -f "$incoming/parcel" -C "$incoming" || exit

work() {
  flock -n 9 || { echo "Waiting for an earlier step of this instance"; flock 9; } || exit
  if [ -d "$incoming/recipe" ]; then
    rm -rf "$home" && mv "$incoming/recipe" "$home" || exit
  fi
  mkdir -p "$home" && cd "$home" || exit
  # To a file, because a daemon that it starts would hold a pipe open.
  : >"$incoming/output"
  exec 4<"$incoming/output"
  (
    sh -e "$incoming/step" "$incoming" >>"$incoming/output" 2>&1 4<&- 9>&-
    echo $? >"$incoming/code"
  ) &
  until [ -s "$incoming/code" ] || ! kill -0 $! 2>/dev/null; do
    cat <&4
    sleep 0.1
  done
  cat <&4
  code=$(cat "$incoming/code") || exit
  [ "$action $code" != "undeploy 0" ] || rm -rf "$home" "$home.lock"
  exit "$code"
}

exec 9>"$home.lock"
until_hung_up "$incoming" work
