# @summary Installs nginx, and points it at the application servers that run.
class roboconf_balancer ($runningState = undef, $importDiff = undef, $port = undef, $app = {}) {
  package { 'nginx':
    ensure => installed,
  }

  file { '/etc/nginx/sites-available/default':
    content => epp('roboconf_balancer/site.conf.epp', { port => $port, servers => $app }),
    require => Package['nginx'],
    notify  => Service['nginx'],
  }

  service { 'nginx':
    ensure  => $runningState,
    restart => '/usr/sbin/nginx -s reload',
  }
}
