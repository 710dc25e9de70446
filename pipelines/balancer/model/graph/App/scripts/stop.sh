#!/bin/sh
kill "$(cat /run/shop.pid)" && rm /run/shop.pid
