#!/bin/sh
ruby /srv/shop/server.rb "${port:?}" "${label:?}" /run/shop.pid >>/var/log/shop.log 2>&1
