# What to compile: the roles, nodes and hosts that were named, or else all that the code has.
module Pipeline
  # `kind` is :role, for a class by itself, or :node, for what the main manifest gives a node.
  # `facts` belong to this target alone, and `recorded_facts` replace the sets of facts.
  # `is_guess` says that nobody named it, and that it may not be meant to compile by itself.
  Target = Struct.new(:kind, :name, :certname, :roles, :trusted, :facts, :recorded_facts, :is_guess, keyword_init: true)

  class Targets
    ROLE_MODULES = %w[role roles].freeze

    def initialize(environment, manifest)
      @environment = environment
      @manifest = manifest
    end

    def of(request)
      named = request['roles'].map { |name| role(name) } + request['nodes'].map { |name| node(name) }
      named += request['hosts'].map { |host| Target.new(kind: :node, **host.transform_keys(&:to_sym)) }
      named.any? ? named : discovered
    end

    # The classes of the role module.
    def roles
      ROLE_MODULES.filter_map { |name| @environment.module(name) }.flat_map { |found| classes_of(found) }
    end

    private

    def role(name, is_guess: false)
      trusted = { 'pp_role' => pp_role(name) }
      Target.new(kind: :role, name: name, roles: [name], trusted: trusted, facts: {}, is_guess: is_guess)
    end

    def node(name, is_guess: false)
      certname = name.downcase unless name == 'default'
      Target.new(kind: :node, name: name, certname: certname, roles: [], trusted: {}, facts: {}, is_guess: is_guess)
    end

    # A manifest either includes `pp_role` as it is, or puts `role::` before it.
    def pp_role(name)
      @text ||= Pipeline.manifest_files(@manifest.to_s).map { |file| File.read(file).scrub }.join
      @text.include?('pp_role') && !@text.match?(/roles?::\$/) ? name : name.sub(/\Aroles?::/, '')
    end

    def discovered
      targets = roles.map { |name| role(name, is_guess: true) } + nodes.map { |name| node(name) }
      targets << node('default', is_guess: targets.any?) if @manifest && (definitions.empty? || default_node?)
      targets
    end

    def classes_of(puppet_module)
      Pipeline.manifest_files("#{puppet_module.path}/manifests").filter_map do |file|
        path = file.delete_prefix("#{puppet_module.path}/manifests/").delete_suffix('.pp')
        next if File.read(file).scrub.match?(/^\s*define\s/)

        path == 'init' ? nil : [puppet_module.name, *path.split('/')].join('::')
      end
    end

    # The names and patterns of all `node` blocks. A manifest that does not parse fails each compilation.
    def definitions
      @definitions ||= Pipeline.manifest_files(@manifest.to_s).flat_map do |file|
        program = Puppet::Pops::Parser::EvaluatingParser.singleton.parse_file(file)
        program.definitions.grep(Puppet::Pops::Model::NodeDefinition).flat_map(&:host_matches)
      rescue Puppet::Error
        []
      end
    end

    # The bare word `default` is the only match that has no value.
    def default_node?
      definitions.any? { |it| it.respond_to?(:value) ? it.value == 'default' : true }
    end

    def nodes
      values = definitions.select { |it| it.respond_to?(:value) }.map(&:value) - ['default']
      patterns, names = values.partition { |value| value.is_a?(Regexp) }
      names = names.map(&:to_s).uniq
      names + patterns.uniq.filter_map { |pattern| node_for(pattern, names, patterns) }
    end

    # A name for which Puppet chooses this pattern's block: a block with the very name or an earlier pattern would win.
    def node_for(pattern, names, patterns)
      examples = %w[1 2 7 9].map { |digit| example_of(pattern, digit) } - names - ['']
      name = examples.find { |example| patterns.find { |it| it.match?(example) } == pattern }
      return name if name

      Pipeline.warnings << "`node #{pattern.inspect}` is not compiled; name a node that matches it in `nodes`"
      nil
    end

    # Takes the first choice and the shortest repetition everywhere. The pattern may not match the result.
    def example_of(pattern, digit)
      name = pattern.source.gsub(/\\[AzZ]|(?<![\[\\])\^|\$/, '').gsub(/\\d|\[0-9\]/, digit).gsub('\\w', 'a')
      name = name.gsub(/\[(\\?.)[^\]]*\]/, '\1').gsub(/(?<!\\)\.[*+]/, digit == '1' ? 'a' : digit).gsub('\\', '')
      name = name.sub(/\((?:\?:|\?<\w+>)?([^()|]*)[^()]*\)/, '\1') while name.match?(/\([^()]*\)/)
      name = name.gsub(/(.)\{(\d+)[\d,]*\}/) { Regexp.last_match(1) * Regexp.last_match(2).to_i }
      name.split('|').first.to_s.delete('+*?').sub(/\.\z/, '.example.org').sub(/\A\./, 'a.')
    end
  end
end
