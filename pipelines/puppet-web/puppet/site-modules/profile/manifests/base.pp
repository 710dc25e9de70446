# @summary What every host has.
#
# @param greeting
#   Shown at each login.
class profile::base (
  String $greeting,
) {
  class { 'motd':
    lines => [$greeting, "This is ${trusted['certname']}, in ${server_facts['environment']}."],
  }
}
