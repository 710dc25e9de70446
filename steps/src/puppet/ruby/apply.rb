# Runs `puppet apply` on a host, with the node's identity, and refuses a run that would leave out what was asked for.
# Lines that start with `pipeline-apply:` are read by apply/host.rs.
%w[environment packages secrets eyaml expectations apply_report].each { |name| require_relative name }
require 'puppet/application/apply'
require 'puppet/parser/compiler'
require 'puppet/pops/lookup/global_data_provider'
require 'puppet/util/command_line'

module Pipeline
  NODE = JSON.parse(File.read("#{ROOT}/node.json"))
  Secrets.add(NODE['secrets'], lines: Secrets::LONG_LINE)

  def self.emit(kind, value)
    $stdout.puts("\npipeline-apply:#{kind} #{JSON.generate(value)}")
  end

  def self.refuse(problems)
    problems.each { |problem| Puppet.err(problem) }
    emit('problem', Secrets.redact(problems.join('; ')))
    exit(1)
  end

  module Apply
    private

    def get_configured_environment(node, _manifest = nil)
      check_host_settings
      @node = node
      Puppet.push_context(trusted_information: Pipeline.trusted_information(node, NODE['trusted']))
      @manifest = Pipeline.main_manifest(node.environment)
      generated = "#{ROOT}/site.pp"
      Pipeline.refuse([NODE['why_not_generated']]) unless @manifest || File.exist?(generated)
      super(node, @manifest || generated)
    end

    def check_host_settings
      where = "on this host (see #{Puppet[:config]})"
      is_noop = Puppet[:noop] || Puppet.settings.values(nil, :agent).interpolate(:noop)
      if is_noop && !Puppet.settings.set_by_cli?(:noop)
        help = 'give `noop: false` to apply all the same'
        Pipeline.refuse(["Puppet is set to `noop` #{where}, so nothing would change; #{help}"])
      end
      filters = %i[tags skip_tags].reject { |name| Puppet[name].to_s.empty? }
      Pipeline.refuse(["#{Pipeline.quoted(filters)} is set #{where}, so resources would be skipped"]) if filters.any?
    end

    def apply_catalog(catalog)
      Pipeline.emit('facts', facts)
      Pipeline.emit('classes', catalog.classes & SETTINGS['parameters'].keys)
      declared = @manifest ? [] : NODE['declared']
      found = Expectations.new(catalog, @node.environment, roles: NODE['roles'], declared: declared)
      Pipeline.refuse(found.errors) if found.errors.any?
      found.warnings.each { |warning| Pipeline.emit('warning', warning) }
      SecretResources.mark(catalog)
      super
    end

    # The user data of an EC2 instance holds its SSH host key.
    def facts
      scrubbed = lambda do |value|
        case value
        when Hash then value.to_h { |key, item| [key.to_s.scrub, scrubbed.call(item)] }
        when Array then value.map(&scrubbed)
        when String then Secrets.redact(value)
        when Float then value.finite? ? value : nil
        else value
        end
      end
      scrubbed.call(@node.facts.values.reject { |name, _| name == 'ec2_userdata' })
    end
  end

  # The step's `parameters` and the stage's settings come before the host's own global layer of Hiera.
  module StepData
    class Provider < Puppet::Pops::Lookup::GlobalDataProvider
      def configuration_path(_invocation)
        Pathname("#{ROOT}/hiera.yaml")
      end
    end

    def lookup_global(key, invocation, merge)
      @step_data ||= Provider.new
      Puppet::Pops::MergeStrategy.strategy(merge).lookup(%i[step host], invocation) do |layer|
        layer == :step ? @step_data.key_lookup(key, invocation, merge) : super(key, invocation, merge)
      end
    end
  end

  # apply.sh installs the package and tries again.
  module MissingPackages
    def compile(*)
      super
    rescue Puppet::Error => e
      package = Packages.missing_for(e.message)
      File.write("#{ROOT}/missing-package", package) if package
      advice = Packages.advice_for(e.message)
      Pipeline.emit('problem', Secrets.redact(Pipeline.relative([e.message, advice].compact.join('; '))))
      raise
    end
  end

  Puppet::Application::Apply.prepend(Apply)
  Puppet::Pops::Lookup::LookupAdapter.prepend(StepData)
  Puppet::Parser::Compiler.singleton_class.prepend(MissingPackages)
end

$stdout.sync = true
ARGV.concat(Pipeline.arguments)
Puppet::Util::CommandLine.new('puppet', ARGV).execute
