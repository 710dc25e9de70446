AllCops:
  # The oldest Ruby that Puppet 7 comes with.
  TargetRubyVersion: 2.7
  NewCops: disable
  SuggestExtensions: false
# As with the Rust code, size and complexity are left to review.
Metrics:
  Enabled: false
Style/Documentation:
  Enabled: false
# Puppet changes some of the strings that it is given.
Style/FrozenStringLiteralComment:
  Enabled: false
