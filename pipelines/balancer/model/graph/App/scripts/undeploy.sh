#!/bin/sh
rm -rf /srv/shop /var/log/shop.log
