# @summary Removes nginx.
class roboconf_balancer::undeploy {
  package { ['nginx', 'nginx-common']:
    ensure => purged,
  }
}
