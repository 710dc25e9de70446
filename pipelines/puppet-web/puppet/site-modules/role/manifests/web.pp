# @summary A host that serves the shop.
class role::web {
  include profile::base
  include profile::shop
}
