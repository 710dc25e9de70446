# @summary Serves the built site with nginx.
#
# @param release
#   Shown at /about.
class shop::web (
  String $release = 'unknown',
) {
  package { 'nginx':
    ensure => installed,
  }

  file { '/var/www/shop':
    ensure  => directory,
    source  => "${facts['pipeline']['inputs']}/dist",
    recurse => true,
    purge   => true,
    mode    => '0644',
    require => Package['nginx'],
  }

  file { '/etc/nginx/sites-available/default':
    content => epp('shop/site.conf.epp', { release => $release, peers => $facts['pipeline']['peers']['shop::web'] }),
    require => Package['nginx'],
    notify  => Service['nginx'],
  }

  service { 'nginx':
    ensure => running,
  }
}
