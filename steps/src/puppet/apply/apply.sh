# Runs as root on a host, after lifeline.sh: ROOT INCOMING PASSES READER COMMAND...
# Puts INCOMING in the place of ROOT and runs the command up to PASSES times. After each, READER, a
# Ruby program, prints Puppet's report. The end of standard input cancels it all.
# shellcheck shell=sh
root=$1 incoming=$2 passes=$3 reader=$4
shift 4
PATH=$PATH:/opt/puppetlabs/bin:/usr/local/bin:/usr/sbin:/sbin
export LANG=C.UTF-8 LC_ALL=C.UTF-8
ruby=/opt/puppetlabs/puppet/bin/ruby
[ -x "$ruby" ] || ruby=ruby

work() {
  # Puppet itself lets two applies run at once.
  flock -n 9 || { echo "Waiting for another apply on this host"; flock 9; } || exit
  rm -rf "$root" && mv "$incoming" "$root" && cd / || exit
  pass=1
  while :; do
    rm -f "$root/report.yaml"
    printf '\npipeline-apply:pass %s\n' "$pass"
    # shellcheck disable=SC1091
    (. "$root/variables.sh" && exec "$@") 9>&-
    code=$?
    printf '\npipeline-apply:exit %s\n' "$code"
    [ ! -e "$root/report.yaml" ] || "$ruby" -e "$reader" "$root/report.yaml"
    case $code in 0 | 2) ;; *) break ;; esac
    [ "$pass" -lt "$passes" ] || break
    pass=$((pass + 1))
  done
}

exec 9>"$root.lock"
until_hung_up "$incoming" work "$@"
