# The sets of facts that catalogs are compiled with.
module Pipeline
  module Facts
    # What Facter reports as flat names too, with where it is in the structured facts.
    LEGACY = {
      'architecture' => 'os.architecture', 'hardwaremodel' => 'os.hardware', 'osfamily' => 'os.family',
      'operatingsystem' => 'os.name', 'operatingsystemrelease' => 'os.release.full',
      'operatingsystemmajrelease' => 'os.release.major', 'lsbdistcodename' => 'os.distro.codename',
      'lsbdistid' => 'os.distro.id', 'lsbdistrelease' => 'os.distro.release.full', 'selinux' => 'os.selinux.enabled',
      'fqdn' => 'networking.fqdn', 'hostname' => 'networking.hostname', 'domain' => 'networking.domain',
      'ipaddress' => 'networking.ip', 'processorcount' => 'processors.count'
    }.freeze

    NO_FACTERDB = 'facterdb is not installed; get it with `apt-get install facterdb` or `gem install facterdb`'.freeze
    # What common modules add on Linux.
    CUSTOM = { 'root_home' => '/root', 'service_provider' => 'systemd', 'systemd' => true }.freeze
    # From the range that is reserved for documentation.
    ADDRESS = '192.0.2.1'.freeze

    module_function

    # Pairs of a name and its facts.
    def sets(request)
      sets = request['os'].map { |name| from_facterdb(name) } + request['facts_files'].map { |file| from_file(file) }
      sets += request['fact_sets'].to_a
      return sets if sets.any?
      return [from_facterdb('debian')] if facterdb_files

      Pipeline.warnings << "only a few facts of Debian 12 are known, because #{NO_FACTERDB}"
      [['debian-12', JSON.parse(File.read("#{__dir__}/debian-12.json"))]]
    end

    def facterdb_files
      require 'facterdb'
      FacterDB.facterdb_fact_files
    rescue LoadError
      nil
    end

    # Files are named like `4.2/debian-11-x86_64.facts`. `debian` is the newest Debian, by the newest Facter.
    def from_facterdb(wanted)
      files = facterdb_files or raise Refusal, NO_FACTERDB
      name_of = ->(file) { File.basename(file, '.facts').downcase }
      found = files.select { |file| "#{name_of.call(file)}-".start_with?("#{wanted.downcase}-") }
      newest = found.max_by do |file|
        name = name_of.call(file)
        versions = [name, File.basename(File.dirname(file))].map { |text| text.scan(/\d+/).map(&:to_i) }
        [name.end_with?('x86_64') ? 1 : 0, *versions]
      end
      return [name_of.call(newest).delete_suffix('-x86_64'), JSON.parse(File.read(newest))] if newest

      names = files.map { |file| name_of.call(file).sub(/-[^-]+\z/, '') }.uniq.sort
      same = names.select { |name| name.split('-').first == wanted.downcase.split('-').first }
      known = same.any? ? same : names.map { |name| name.split('-').first }.uniq
      raise Refusal, "facterdb has no `#{wanted}`; it has #{Pipeline.quoted(known)}"
    end

    # The output of `facter --json`, `facter --yaml` or `puppet facts`, or a file of Puppet's own facts cache.
    def from_file(file)
      data = file['text'].lstrip.start_with?('{') ? JSON.parse(file['text']) : plain_yaml(file['text'])
      data = data['values'] if data.is_a?(Hash) && data['values'].is_a?(Hash)
      raise Refusal, "#{file['name']} is not a mapping of facts" unless data.is_a?(Hash) && data.any?

      [File.basename(file['name'], '.*'), data]
    rescue JSON::ParserError, Psych::Exception => e
      raise Refusal, "cannot read the facts in #{file['name']}: #{e.message.scrub[0, 200]}"
    end

    def plain_yaml(text)
      document = Psych.parse(text) or return
      document.each { |node| node.tag = nil if node.respond_to?(:tag=) }
      JSON.parse(JSON.generate(document.to_ruby))
    end

    # Stands in for `$facts['pipeline']`: a fleet with one host for each role.
    def fleet_of(targets, known_roles)
      hosts = (known_roles | targets.flat_map(&:roles)).sort.map do |role|
        { 'name' => 'compile-1', 'address' => ADDRESS, 'roles' => [role] }
      end
      peers = hosts.to_h { |host| [host['roles'].first, [ADDRESS]] }
      own = { 'fleet' => 'compile', 'host' => 'compile-1', 'address' => ADDRESS, 'inputs' => '/opt/pipeline/inputs' }
      own.merge('peers' => peers, 'hosts' => hosts)
    end

    def named(facts, certname)
      hostname, domain = certname.split('.', 2)
      names = { 'fqdn' => certname, 'hostname' => hostname, 'domain' => domain }
      facts.merge(names, 'networking' => (facts['networking'] || {}).merge(names))
    end

    # Adds what Puppet itself and the most common modules would add on a host.
    def completed(facts, certname)
      legacy = LEGACY.transform_values { |path| path.split('.').reduce(facts) { |it, key| it[key] if it.is_a?(Hash) } }
      usual = { 'puppet_vardir' => '/opt/puppetlabs/puppet/cache' }.merge(facts['kernel'] == 'Linux' ? CUSTOM : {})
      version = Puppet.version
      own = { 'puppetversion' => version, 'clientcert' => certname, 'clientversion' => version, 'clientnoop' => false }
      usual.merge(legacy.compact, facts, own).reject { |name, _| %w[trusted environment].include?(name) }
    end

    def deep_merge(facts, more)
      facts.merge(more) { |_, old, new| old.is_a?(Hash) && new.is_a?(Hash) ? deep_merge(old, new) : new }
    end
  end
end
