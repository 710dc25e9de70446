# Runs as root on a host, after install.sh and lifeline.sh: ROOT INCOMING PASSES PACKAGE ARGUMENT...
# Puts INCOMING in the place of ROOT, and runs `puppet ARGUMENT...` up to PASSES times, through ruby/apply.rb.
# The first line of standard input is the eyaml key in Base64, and the end of standard input cancels it all.
# shellcheck shell=sh
root=$1 incoming=$2 passes=$3 package=$4
shift 4
export LANG=C.UTF-8 LC_ALL=C.UTF-8
read -r eyaml_key

# The Ruby that this host's Puppet is installed in.
puppet=$(readlink -f "$(command -v puppet)")
if [ -n "$package" ] && { dpkg -L "$package" || rpm -ql "$package"; } 2>/dev/null | grep -q ^/opt/puppetlabs/; then
  puppet=/opt/puppetlabs/bin/puppet
fi
case $puppet in
  /opt/puppetlabs/*) ruby=/opt/puppetlabs/puppet/bin/ruby ;;
  *) ruby=$(sed -n '1s/^#! *\([^ ]*ruby[^ ]*\).*/\1/p' "$puppet") ;;
esac

run_puppet() {
  # shellcheck disable=SC1091
  (. "$root/variables.sh" && PIPELINE_EYAML_KEY=$eyaml_key exec "${ruby:-ruby}" "$root/ruby/apply.rb" "$@") 9>&-
}

# Succeeds if the code has asked for a part of Puppet that Debian packages apart, and that is now installed.
install_missing() {
  missing=$(cat "$root/missing-package" 2>/dev/null) && command -v apt-get >/dev/null || return
  rm "$root/missing-package"
  [ -z "$(package_version "$missing")" ] || return
  echo "Installing $missing"
  install_package "$missing" 9>&-
}

work() {
  # Puppet itself lets two applies run at once.
  flock -n 9 || { echo "Waiting for another apply on this host"; flock 9; } || exit
  rm -rf "$root" && mv "$incoming" "$root" && cd / || exit
  pass=1
  while :; do
    printf '\npipeline-apply:pass %s\n' "$pass"
    run_puppet "$@"
    code=$?
    install_missing && continue
    printf '\npipeline-apply:exit %s\n' "$code"
    case $code in 0 | 2) ;; *) break ;; esac
    [ "$pass" -lt "$passes" ] || break
    pass=$((pass + 1))
  done
}

exec 9>"$root.lock"
until_hung_up "$incoming" work "$@"
