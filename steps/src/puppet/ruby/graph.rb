# Finds what Puppet would refuse only on the host: bad values, dependency cycles and missing files.
module Pipeline
  module Graph
    MODULE_SOURCE = %r{\Apuppet://(?<server>[^/]*)/modules/+(?<module>[^/]+)/*(?<path>.*)}.freeze

    # Providers are chosen by the node's facts, and not by the programs that the runner has.
    module AlwaysPasses
      def pass?(_value)
        true
      end
    end

    module_function

    def pretend_to_be_a_host
      %w[exists true].each { |name| Puppet::Confine.test(name.to_sym).prepend(AlwaysPasses) }
      Puppet.features.define_singleton_method(:root?) { true }
    end

    # Each problem is a message, a file and a line.
    def problems(catalog, environment)
      Puppet::Type.eachtype { |type| type.defaultprovider = nil }
      missing_sources(catalog, environment) + cycles(catalog)
    end

    def cycles(catalog)
      catalog.resources.each do |resource|
        resource.to_hash.each { |name, value| resource.delete(name) if deferred?(value) }
      end
      resources = catalog.to_ral
      resources.finalize
      graph = resources.relationship_graph
      graph.find_cycles_in_graph.map do |cycle|
        path = graph.paths_in_cycle(cycle).first
        placed = path.find { |resource| resource.file && resource.line }
        ["dependency cycle: #{path.map(&:to_s).chunk(&:itself).map(&:first).join(' => ')}", placed&.file, placed&.line]
      end
    end

    # Such a value is computed on the host.
    def deferred?(value)
      case value
      when Array then value.any? { |item| deferred?(item) }
      when Hash then deferred?(value.values)
      when Puppet::Pops::Types::PSensitiveType::Sensitive then deferred?(value.unwrap)
      else value.is_a?(deferred_class)
      end
    end

    def deferred_class
      Puppet::Pops::Types::TypeFactory.deferred.implementation_class
    end

    # What the resource copies from a module: nil if its source is elsewhere, and false if that is missing.
    def source_of(resource, environment)
      return unless %w[File Concat_fragment].include?(resource.type) && resource[:ensure].to_s != 'absent'

      sources = Array(resource[:source]).map { |source| source.to_s.match(MODULE_SOURCE) }
      paths = sources.compact.filter_map do |source|
        environment.module(source[:module])&.then { |found| "#{found.path}/files/#{source[:path]}" }
      end
      must_exist = sources.any? && sources.all? { |source| source && source[:server].empty? }
      paths.find { |path| File.exist?(path) } || (false if must_exist)
    end

    def missing_sources(catalog, environment)
      catalog.resources.select { |resource| source_of(resource, environment) == false }.map do |resource|
        ["#{resource.ref}: there is no file #{Pipeline.quoted(Array(resource[:source]))}", resource.file, resource.line]
      end
    end
  end
end
