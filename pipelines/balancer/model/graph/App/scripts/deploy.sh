#!/bin/sh
install -D -m 644 "$ROBOCONF_FILES_DIR/server.rb" /srv/shop/server.rb
