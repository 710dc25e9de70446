# @summary Serves the built site with nginx.
#
# @param root
#   The folder that the site is served from.
# @param release
#   Shown at /about.
class profile::shop (
  String $root,
  String $release = 'unknown',
) {
  package { 'nginx':
    ensure => installed,
  }

  file { $root:
    ensure  => directory,
    source  => "${facts['pipeline']['inputs']}/dist",
    recurse => true,
    purge   => true,
    mode    => '0644',
    require => Package['nginx'],
  }

  $peers = $facts['pipeline']['peers']['role::web']

  file { '/etc/nginx/sites-available/default':
    content => epp('profile/shop.conf.epp', { root => $root, release => $release, peers => $peers }),
    require => Package['nginx'],
    notify  => Service['nginx'],
  }

  service { 'nginx':
    ensure => running,
  }
}
