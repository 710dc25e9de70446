# The first command of a Docker host: USER PUBLIC_KEY INIT
# The host makes a host key of its own, and tells it through the engine, which is already trusted.
# shellcheck shell=sh
[ -x /usr/sbin/sshd ] || { echo "the image has no /usr/sbin/sshd"; exit 1; }
home=$(grep "^$1:" /etc/passwd | cut -d: -f6)
[ -n "$home" ] || { echo "the image has no user $1"; exit 1; }
mkdir -p /run/sshd "$home/.ssh"
printf '%s\n' "$2" >"$home/.ssh/authorized_keys"
chown -R "$1" "$home/.ssh"
chmod -R go= "$home/.ssh"
key=/etc/ssh/pipeline_host_key
[ -e $key ] || ssh-keygen -q -t ed25519 -N '' -C '' -f $key
# An sshd that a service manager starts gets none of the options below, and must have the same key.
cp -p $key /etc/ssh/ssh_host_ed25519_key
cp -p $key.pub /etc/ssh/ssh_host_ed25519_key.pub
if [ -d /etc/ssh/sshd_config.d ]; then
  echo 'PasswordAuthentication no' >/etc/ssh/sshd_config.d/zz-pipeline.conf
fi

if [ "$3" = systemd ]; then
  [ -x /lib/systemd/systemd ] || { echo "the image has no systemd; install it there, or leave out \`init\`"; exit 1; }
  if [ ! -w /sys/fs/cgroup/cgroup.procs ] && [ ! -w /sys/fs/cgroup/systemd/cgroup.procs ]; then
    echo "this engine gives a container no writable cgroup, so systemd cannot be its init; leave out \`init\`"
    exit 1
  fi
  systemctl --quiet enable ssh.service 2>/dev/null || systemctl --quiet enable sshd.service
  echo "host key: $(cat $key.pub)"
  exec /lib/systemd/systemd
fi
/usr/sbin/sshd -h $key -o PasswordAuthentication=no
echo "host key: $(cat $key.pub)"
# The container lasts as long as this process, so that sshd can be restarted.
while :; do sleep 86400 || :; done
