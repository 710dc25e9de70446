# Compiles the catalog of one target with one set of facts.
module Pipeline
  class Catalog
    # Warnings that are about this way of compiling, or about the runner's providers, and not about the code.
    IRRELEVANT = /storeconfigs|Found multiple default providers|Unable to mark .* as sensitive/.freeze

    # A role is compiled with the top-level code of the main manifest, but without its `node` blocks.
    module WithoutNodeBlocks
      def evaluate_ast_node
        super unless Catalog.skips_node_blocks
      end
    end
    Puppet::Parser::Compiler.prepend(WithoutNodeBlocks)

    class << self
      attr_accessor :skips_node_blocks
    end

    def initialize(environment, manifest, target, facts, request)
      @environment = environment
      @manifest = manifest
      @target = target
      @request = request
      @certname = target.certname || facts.dig('networking', 'fqdn') || facts['fqdn'] || 'host.example.org'
      @facts = own_facts(facts)
      @findings = Findings.new(environment, manifest, target.roles.first, @certname)
    end

    # A diff decrypts only where the code cannot do without, so that nothing derived from a secret can be shown.
    def result
      compile(placeholders: Eyaml.key.nil? || @request['with_resources'])
      return @result unless @result[:errors].any? && Eyaml.placeholders && Eyaml.used
      return compile(placeholders: false).merge(is_decrypted: true) if Eyaml.key

      about_placeholder = @result[:errors].select { |found| found[:message].include?('encrypted-') }
      about_placeholder.each { |found| found[:message] += '; this is a placeholder, so `eyaml_key` may be needed' }
      @result
    end

    private

    def own_facts(facts)
      unless @target.recorded_facts
        facts = Facts.named(facts, @certname) if @target.certname
        facts = facts.merge('pipeline' => @request['pipeline_fact'].merge('roles' => @target.roles))
      end
      Facts.completed(Facts.deep_merge(facts, @request['facts']).merge(@target.facts), @certname)
    end

    def compile(placeholders:)
      Eyaml.placeholders = placeholders
      Eyaml.used = false
      Expectations::LOOKED_UP.clear
      Facter.facts = @facts
      Catalog.skips_node_blocks = @target.kind == :role
      @result = { errors: [], warnings: [], count: 0 }
      logs = []
      Puppet::Util::Log.with_destination(Puppet::Test::LogCollector.new(logs)) { compile_and_check }
      warnings = logs.select { |log| log.level == :warning && !log.message.match?(IRRELEVANT) }
      @result[:warnings] += warnings.map { |log| @findings.of_warning(log) }
      @result
    end

    def compile_and_check
      Puppet.override(current_environment: @environment) do
        Puppet::Parser::Compiler.new(node).compile { |catalog| check(catalog.to_resource) }
      end
    rescue StandardError, ScriptError, SystemStackError => e
      failed(e)
    end

    def node
      is_classified = @manifest && @target.kind == :node
      node = Puppet::Node.new(@certname, environment: @environment, classes: is_classified ? [] : @target.roles)
      node.fact_merge(Puppet::Node::Facts.new(@certname, @facts.dup))
      node.add_server_facts({})
      # A role's own `pp_role` is only a default.
      trusted = [@request['trusted'], @target.trusted]
      trusted.reverse! if @target.kind == :role
      node.trusted_data = Pipeline.trusted_information(node, trusted.reduce(:merge)).to_h
      node
    end

    def check(catalog)
      @result[:classes] = catalog.classes
      @result[:resources] = Resources.of(catalog, @environment) if @request['with_resources']
      catalog = catalog.filter(&:exported?)
      @result[:count] = catalog.resources.count { |resource| !resource.ref.match?(Expectations::BUILT_IN) }
      found = Expectations.new(catalog, @environment, roles: @target.roles)
      add(:errors, found.errors)
      add(:warnings, found.warnings) unless unasked_default_node?
      if @facts['kernel'].to_s.casecmp?('windows')
        add(:warnings, ['the resource graph is not checked for Windows'])
      else
        add(:errors, Graph.problems(catalog, @environment))
      end
    end

    def add(severity, problems)
      @result[severity] += problems.map { |problem| @findings.of_problem(*problem) }
    end

    def unasked_default_node?
      @target.is_guess && @target.kind == :node
    end

    def failed(error)
      absence = /\ACould not find (class (::)?#{Regexp.escape(@target.name)} for |node statement)/
      @result[:is_absent] = error.message.match?(absence)
      found = @findings.of_error(error)
      if @findings.about_identity?(error)
        @result[:is_refused] = true if unasked_default_node?
        found[:message] += '; if the main manifest needs facts, give `hosts`, `facts` or `trusted`'
      end
      @result[:errors] << found
    end
  end
end
