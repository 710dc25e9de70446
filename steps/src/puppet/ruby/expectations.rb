# Compares a catalog with what the step asked for, so that a mistake does not pass as "nothing to change".
require 'set'

module Pipeline
  class Expectations
    # Every Hiera key that has been asked for.
    LOOKED_UP = Set.new

    module Lookups
      def lookup(key, *)
        LOOKED_UP << key.to_s.split('.').first
        super
      end
    end
    Puppet::Pops::Lookup::LookupAdapter.prepend(Lookups)

    # Puppet adds these to every catalog.
    BUILT_IN = /\A(Class|Stage|Node|Schedule)\[|\AFilebucket\[puppet\]/.freeze

    attr_reader :errors, :warnings

    # `declared` are the classes that a generated manifest has given their parameters.
    def initialize(catalog, environment, roles:, declared: [])
      @catalog = catalog
      @environment = environment
      @errors = []
      @warnings = []
      check_roles(roles)
      (SETTINGS['parameters'].keys - declared).each { |name| check_parameters(name, SETTINGS['parameters'][name]) }
    end

    private

    def definition(name)
      return unless name.match?(/\A[a-z]\w*(::[a-z]\w*)*\z/)

      @environment.known_resource_types.find_hostclass(name)
    rescue Puppet::Error => e
      @errors << Pipeline.relative(e.message)
      nil
    end

    # A role that is no class may be a label, by which the manifest chooses classes.
    def check_roles(roles)
      is_empty = @catalog.resources.all? { |resource| resource.ref.match?(BUILT_IN) }
      @warnings << 'the catalog has no resources' if is_empty
      roles.reject { |role| in_catalog?(role) }.each do |role|
        absent = "the role `#{role}` is not in the catalog"
        if definition(role)
          @errors << "#{absent}; have the main manifest include it, or give `manifest: roles`"
        elsif is_empty || (role.include?('::') && @environment.module(role.split('::').first))
          @errors << "#{absent}, and there is no such class#{suggestion(role, @catalog.classes)}"
        else
          @warnings << "the role `#{role}` is not a class, so it only labels the host"
        end
      end
    end

    # The label `web` stands for a class such as `role::web`.
    def in_catalog?(role)
      @catalog.classes.include?(role) || (!definition(role) && @catalog.classes.any? { |it| it.end_with?("::#{role}") })
    end

    def check_parameters(name, parameters)
      unused = parameters.reject { |parameter| LOOKED_UP.include?("#{name}::#{parameter}") }
      known = definition(name)&.arguments&.keys
      overridden, unknown = unused.partition { |parameter| known&.include?(parameter) }
      unknown.reject! { |parameter| code_names?("#{name}::#{parameter}") }
      problems = unknown.map do |parameter|
        next "there is no class `#{name}`#{suggestion(name, @catalog.classes)}" unless known

        "the class `#{name}` has no parameter `#{parameter}`#{suggestion(parameter, known)}"
      end
      if overridden.any? && @catalog.classes.include?(name)
        cause = 'a manifest declares the class with its own value'
        problems << "#{Pipeline.quoted(overridden)} of `#{name}` would have no effect, because #{cause}"
      end
      @errors += problems.uniq.map { |problem| "`parameters`: #{problem}" }
    end

    # Parameters are also Hiera data, which code may look up on other hosts only.
    def code_names?(key)
      lookup = /(lookup|hiera\w*|alias)\W{1,4}#{Regexp.escape(key)}\b/
      Dir.glob('{environments,modules}/**/*.{pp,epp,erb,yaml,eyaml}', base: ROOT).any? do |file|
        File.file?("#{ROOT}/#{file}") && File.read("#{ROOT}/#{file}").scrub.match?(lookup)
      end
    end

    def suggestion(word, candidates)
      closest = defined?(DidYouMean) && DidYouMean::SpellChecker.new(dictionary: candidates).correct(word).first
      closest ? " (did you mean `#{closest}`?)" : ''
    end
  end
end
