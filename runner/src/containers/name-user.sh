#!/bin/sh
# Runs as root in a stage's container, before its steps: gives the steps' user a name and a home, and its group a name.
# It needs only what is built into the shell, since an image may have nothing else.
set -e
user=$1 group=$2 home=$3
newline='
'
own_name=pipeline
[ "$user" != 0 ] || own_name=root

# An image may have put settings for its user into folders of that user's home. Empty folders do not count:
# systemd's package leaves an empty /root/.ssh.
has_folders() {
  for entry in "$1"/.[!.]*/* "$1"/.[!.]*/.[!.]* "$1"/*/* "$1"/*/.[!.]*; do
    [ ! -e "$entry" ] || return 0
  done
  return 1
}

: >>/etc/passwd
users='' is_known=''
while IFS=: read -r name password id rest || [ -n "$name" ]; do
  [ "$name" != "$own_name" ] || own_name=pipeline-$user
  if [ "$id" = "$user" ] && [ -z "$is_known" ]; then
    is_known=1
    old_home=${rest#*:*:}
    old_home=${old_home%%:*}
    if [ "${old_home:-/}" = / ] || ! has_folders "$old_home"; then
      rest=${rest%%:*}:$name:$home:${rest##*:}
    elif [ ! -e "$old_home/.ssh" ] || rmdir "$old_home/.ssh" 2>/dev/null; then
      # ssh looks in the home that /etc/passwd names, and steps write to $HOME.
      ln -s "$home/.ssh" "$old_home/.ssh" 2>/dev/null || :
    fi
  fi
  users=$users$name${id:+:$password:$id:$rest}$newline
done </etc/passwd
[ -n "$is_known" ] || users=$users$own_name:x:$user:$group:$own_name:$home:/bin/sh$newline
printf %s "$users" >/etc/passwd

: >>/etc/group
while IFS=: read -r name password id rest || [ -n "$name" ]; do
  [ "$id" != "$group" ] || exit 0
done </etc/group
printf '\n%s\n' "$own_name:x:$group:" >>/etc/group
