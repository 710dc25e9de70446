# Debian's Puppet leaves out parts that Puppet's own packages include.
module Pipeline
  module Packages
    # For each type, the module `puppetlabs-NAME_core` that has it.
    CORE_TYPES = {
      'augeas' => 'augeas', 'cron' => 'cron', 'host' => 'host', 'mailalias' => 'mailalias', 'mount' => 'mount',
      'selboolean' => 'selinux', 'selmodule' => 'selinux', 'ssh_authorized_key' => 'sshkeys', 'sshkey' => 'sshkeys',
      'yumrepo' => 'yumrepo', 'zfs' => 'zfs', 'zone' => 'zone', 'zpool' => 'zfs'
    }.freeze
    NOT_IN_DEBIAN = %w[yumrepo zfs zone].freeze
    NO_EYAML = 'when the hiera_eyaml library is present'.freeze

    module_function

    def core_module_for(message)
      type = message[/(?:Unknown resource type:|Invalid resource type|Resource type not found:) '?(\w+)(?![\w:])/, 1]
      CORE_TYPES[type&.downcase]
    end

    # The Debian package whose absence caused the error.
    def missing_for(message)
      return 'hiera-eyaml' if message.include?(NO_EYAML)

      name = core_module_for(message)
      "puppet-module-puppetlabs-#{name}-core" if name && !NOT_IN_DEBIAN.include?(name)
    end

    def advice_for(message)
      return 'install the package or the gem `hiera-eyaml`' if message.include?(NO_EYAML)

      name = core_module_for(message) or return
      package = missing_for(message)
      as_module = "add `puppetlabs-#{name}_core` to the Puppetfile"
      package ? "install the package `#{package}`, or #{as_module}" : as_module
    end
  end
end
