profile::shop::root: /var/www/shop
